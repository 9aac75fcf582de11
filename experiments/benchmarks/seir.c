/* Milstein for multigroup SEIR in float64, with paths in SIMD lanes: the limit for this work.
 *
 * Every loop over LANES is free of calls and branches, so the compiler vectorises it. Normals are
 * made in float32, as epijax's are. Build with -DGROUPS=n.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define LANES 64 /* several vectors, so that long chains of dependent operations overlap */
#define ALIGNED __attribute__((aligned(64)))
#define INLINE static inline __attribute__((always_inline))
#define EACH_LANE _Pragma("omp simd") for (int p = 0; p < LANES; p++)
#define PAIRS ((3 * GROUPS + 1) / 2)

typedef struct { uint32_t a[LANES], b[LANES], c[LANES], d[LANES]; } Streams;

/* Rates are already multiplied by the step, and noise by its root. */
typedef struct {
    double start[4][GROUPS], beta[GROUPS][GROUPS], keep[4][GROUPS], noise[3][GROUPS];
    double birth[GROUPS], progression[GROUPS], recovery[GROUPS];
} Model;

INLINE uint32_t rotate(uint32_t x, int by) { return x << by | x >> (32 - by); }
INLINE float as_float(uint32_t x) { float y; memcpy(&y, &x, 4); return y; }
INLINE uint32_t as_bits(float x) { uint32_t y; memcpy(&y, &x, 4); return y; }

/* Blackman & Vigna's xoshiro128++, a stream to each lane. */
INLINE uint32_t next(Streams *s, int p) {
    uint32_t a = s->a[p], b = s->b[p], c = s->c[p] ^ a, d = s->d[p] ^ b;
    uint32_t word = rotate(a + s->d[p], 7) + a;
    s->a[p] = a ^ d, s->b[p] = b ^ c, s->c[p] = c ^ b << 9, s->d[p] = rotate(d, 11);
    return word;
}

/* log x = e log 2 + 2 atanh((m - 1) / (m + 1)), with x = m 2^e and m within a factor √2 of 1. */
INLINE float logarithm(float x) {
    int32_t e = (int32_t)(as_bits(x) - 0x3f3504f3) >> 23;
    float m = as_float(as_bits(x) - ((uint32_t)e << 23)), t = (m - 1) / (m + 1), q = t * t;
    return e * 0.69314718f + t * (2 + q * (2.f / 3 + q * (2.f / 5 + q * (2.f / 7))));
}

/* Box–Muller. The angle lies within π/4 of 0; two spare bits reflect it round the circle. */
INLINE void normals(Streams *restrict s, float *restrict first, float *restrict second) {
    EACH_LANE {
        uint32_t u = next(s, p), v = next(s, p);
        float radius = sqrtf(-2 * logarithm(((int32_t)(u >> 1) + 0.5f) * 0x1p-31f));
        float x = (int32_t)v * (0.78539816f * 0x1p-31f), q = x * x;
        float sine = x * (1 + q * (-1.f / 6 + q * (1.f / 120 - q * (1.f / 5040))));
        float cosine = 1 + q * (-.5f + q * (1.f / 24 + q * (-1.f / 720 + q * (1.f / 40320))));
        cosine = as_float(as_bits(cosine) ^ v << 31);
        first[p] = radius * (v & 2 ? sine : cosine);
        second[p] = radius * (v & 2 ? cosine : sine);
    }
}

INLINE double factor(double keep, double kick) { return keep + kick * (1 + 0.5 * kick); }

/* `seeds` holds 4 * LANES random words, and `out` gets the final I as (paths, GROUPS). */
void milstein(const Model *model, const uint32_t *seeds, int64_t steps, int64_t paths, double *out) {
    const Model m = *model;
    Streams streams ALIGNED;
    double x[4][GROUPS][LANES] ALIGNED;
    float z[2 * PAIRS][LANES] ALIGNED;
    memcpy(&streams, seeds, sizeof streams);

    for (int64_t done = 0; done < paths; done += LANES) {
        for (int row = 0; row < 4; row++)
            for (int k = 0; k < GROUPS; k++)
                EACH_LANE x[row][k][p] = m.start[row][k];
        for (int64_t step = 0; step < steps; step++) {
            for (int pair = 0; pair < PAIRS; pair++) normals(&streams, z[2 * pair], z[2 * pair + 1]);
            for (int p = 0; p < LANES; p++) {
                double before[GROUPS];
                for (int k = 0; k < GROUPS; k++) before[k] = x[2][k][p];
                _Pragma("GCC unroll 16") for (int k = 0; k < GROUPS; k++) {
                    double s = x[0][k][p], e = x[1][k][p], i = before[k];
                    double force = m.beta[k][0] * before[0];
                    for (int j = 1; j < GROUPS; j++) force += m.beta[k][j] * before[j];
                    double a = m.noise[0][k] * z[3 * k][p], b = m.noise[1][k] * z[3 * k + 1][p];
                    double c = m.noise[2][k] * z[3 * k + 2][p];
                    x[0][k][p] = s * (factor(m.keep[0][k], a) - force) + m.birth[k];
                    x[1][k][p] = e * factor(m.keep[1][k], b) + force * s;
                    x[2][k][p] = i * factor(m.keep[2][k], c) + m.progression[k] * e;
                    x[3][k][p] = x[3][k][p] * m.keep[3][k] + m.recovery[k] * i;
                }
            }
        }
        __asm__ volatile("" : : "r"(x) : "memory"); /* or R, which nothing reads, is optimised away */
        for (int p = 0; p < LANES && done + p < paths; p++)
            for (int k = 0; k < GROUPS; k++) out[(done + p) * GROUPS + k] = x[2][k][p];
    }
}

const int lanes = LANES;
