"""The equations of `models.py` once more, in plain NumPy and SciPy. Nothing here uses epijax.

A state is an array over (compartment, group, path), in the order of `case.shape.compartments`.
"""

import itertools
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp

RARE = 1e-30  # with so few infected, the equations are their own linearisation


def stack(case, state):
    return np.stack([np.asarray(state[x], float) for x in case.shape.compartments])[..., None]


def _rows(case, names):
    return np.array([name in names for name in case.shape.compartments])


def _unpack(case, y):
    p = {name: x[:, None] if x.ndim == 1 else x for name, x in case.parameters.items()}
    x = defaultdict(float, zip(case.shape.compartments, y, strict=True))
    return SimpleNamespace(**p), [x[name] for name in "SEIRVB"]


def _in_time(case, p, t):
    """The factor on transmission, and the rate of vaccination."""
    timing, turn = case.shape.timing, 2 * np.pi / case.period
    if timing in ("constant", "exact pulses"):
        return 1, p.vaccination
    if timing == "campaign":
        spike = p.dose / p.width * max(0, 1 - abs(t - p.centre) / p.width)
        return 1 - p.amplitude * (t >= p.peak), p.vaccination + spike
    bell = np.exp(2 * (np.cos(turn * (t - p.centre)) - 1) / (turn * p.width) ** 2)
    pulse = (timing == "pulse") * p.dose * bell / (p.width * np.sqrt(np.pi))
    return 1 + p.amplitude * np.cos(turn * (t - p.peak)), p.vaccination + pulse


def drift(case, t, y, factors=(1, 1)):
    """`factors` are those of the random parameters, on transmission and on recovery."""
    p, (s, e, i, r, v, b) = _unpack(case, y)
    season, vaccination = _in_time(case, p, t)
    season, p.recovery = season * factors[0], p.recovery * factors[1]
    has, n = case.shape.compartments, s + e + i + r + v
    divisor = p.size if p.mass_action else n
    contacts = p.transmission @ (i / n) if p.by_source else p.transmission @ i / divisor
    force = season * contacts + p.environment * b / divisor
    vaccinated = (vaccination * s - p.lapse * v) * ("V" in has)
    inherited = p.vertical * (p.fertility @ i)
    new = force * (s + p.leak * v) + inherited
    change = {
        "S": p.recruitment + p.fertility @ n - inherited - force * s - vaccinated + p.waning * r,
        "E": new - p.progression * e,
        "I": (p.progression * e if "E" in has else new) - (p.recovery + p.virulence) * i,
        "R": p.recovery * i - p.waning * r,
        "V": vaccinated - p.leak * force * v,
        "B": p.shedding * i - p.decay * b,
    }
    turnover = p.migration - np.diag(p.migration.sum(0) + p.death[:, 0])
    return np.stack([change[x] + (turnover @ y[k] if x != "B" else 0) for k, x in enumerate(has)])


def noises(case, y):
    """For each noise: its kind, the compartments that lose and gain by it, and its amplitude.

    Demographic noise is not among them, since it has no linearisation.
    """
    p, (s, e, i, r, v, _) = _unpack(case, y)
    has, n = case.shape.compartments, s + e + i + r + v
    divisor = p.size if p.mass_action else n
    kinds = {
        "infected": [
            (None, "E", e),
            (None, "I", i * ((s + 2 * i) / n if "nonlinear" in case.shape.extras else 1)),
        ],
        "uninfected": [(None, "S", s), (None, "V", v)],
        "transmission": [("S", "E" if "E" in has else "I", s * i / divisor)],
        "progression": [("E", "I", e)],
        "recovery": [("I", "R", i)],
        "vaccination": [("S", "V", s * v / n)],
    }
    return [
        (kind, source, target, getattr(p, f"noise_{kind if source else target}") * amplitude)
        for kind in case.shape.noise
        for source, target, amplitude in kinds.get(kind, [])
        if target in has
    ]


def _increments(case, kinds, dw):
    """Of each noise, from independent ones with two to spare."""
    if not case.shape.named:
        return dw[: len(kinds)]
    w, b, rho = dw[0, :1], dw[1], case.parameters["rho"]
    b = rho * w + np.sqrt(1 - rho**2) * b[:1] if "correlated" in case.shape.extras else b
    return [w if kind in ("infected", "transmission", "vaccination") else b for kind in kinds]


def kick(case, y, dw):
    change, place, terms = np.zeros_like(y), case.shape.compartments.index, noises(case, y)
    increments = _increments(case, [term[0] for term in terms], dw)
    for (_, source, target, amplitude), own in zip(terms, increments, strict=True):
        change[place(target)] += amplitude * own
        if source:
            change[place(source)] -= amplitude * own
    return change


def pulsed(case, y):
    y, (s, v) = y.copy(), map(case.shape.compartments.index, "SV")
    moved = case.parameters["share"][:, None] * y[s]
    y[s], y[v] = y[s] - moved, y[v] + moved
    return y


def environment(case, h, paths, random):
    """For step after step: the factors on transmission and recovery, and each entry's compensated jumps."""
    p, extras = case.parameters, case.shape.extras
    x = random.normal(0, np.sqrt(1 / 2 / p["reversion"]), (2, paths))
    share, pace = p["to_second"] / (p["to_second"] + p["to_first"]), p["to_second"] + p["to_first"]
    second, decay = random.random(paths) < share, np.exp(-p["reversion"] * h)
    while True:
        factors = np.ones((2, paths))
        jumps = np.zeros((len(case.shape.compartments), case.shape.groups, paths))
        if "log_ou" in extras:
            factors[0] *= np.exp(p["noise_log"] * x[0])
        if "ou" in extras:
            factors[1] *= np.maximum(1 + p["noise_factor"] * x[1], 0)
        if "switching" in extras:
            factors *= np.where([second, ~second], p["second"], 1)
        if "jumps" in extras:
            event, size = random.random(paths) < p["jump_rate"] * h, p["jump"][:, None]
            jumps[_rows(case, "I")] = size * (event * random.random(paths) - p["jump_rate"] * h / 2)
            jumps[0] = size / 4 * (event - p["jump_rate"] * h) * ("uninfected" in case.shape.noise)
        yield factors, jumps
        x = decay * x + random.normal(0, np.sqrt((1 - decay**2) / 2 / p["reversion"]), x.shape)
        second = random.random(paths) < share + (second - share) * np.exp(-pace * h)


def infected_can_turn_negative(case):
    """Whether noise reaches an infected compartment in proportion to another."""
    kinds = {"transmission", "progression"} & set(case.shape.noise)
    return "E" in case.shape.compartments and any(
        case.parameters[f"noise_{k}"].any() for k in kinds
    )


def totals(case, y):
    """For each group, the total that it is part of, which the drift conserves unless the
    population is open or growing."""
    alive = y[_rows(case, case.shape.people)].sum(0)
    return alive.sum(0) + 0 * alive if case.parameters["migration"].any() else alive


def run(case, y, times, change=None):
    """The states at `times` without noise. The solver is stopped around every narrow feature."""
    p, stops = case.parameters, set(times)
    if case.shape.timing in ("pulse", "campaign"):
        cycles = np.arange(-1, (times[-1] - p["centre"]) / case.period + 1) * case.period
        stops |= {
            *np.add.outer(p["centre"] + cycles, np.array([-6, -1, 0, 1, 6]) * p["width"]).flat
        }
        stops.add(float(p["peak"]))
    pulses = (
        set(np.arange(p["first"], times[-1], case.period))
        if case.shape.timing == "exact pulses"
        else set()
    )
    stops |= pulses
    stops, found = sorted(t for t in stops if times[0] <= t <= times[-1]), {times[0]: y}
    change = change or (lambda t, y: drift(case, t, y))
    for span in itertools.pairwise(stops):
        solution = solve_ivp(
            lambda t, flat: change(t, flat.reshape(y.shape)).ravel(),
            span,
            (pulsed(case, found[span[0]]) if span[0] in pulses else found[span[0]]).ravel(),
            method="DOP853",
            rtol=1e-10,
            atol=1e-13 * np.abs(y).max(),
        )
        assert solution.success
        found[span[1]] = solution.y[:, -1].reshape(y.shape)
    return np.stack([found[t] for t in times])


def disease_free(case):
    """Where the initial state ends if nobody more is infected, at the phase of time 0. A growing
    population is scaled back to its initial size."""
    p = case.parameters
    well = case.with_parameters(
        **{x: 0 * p[x] for x in ("transmission", "environment", "vertical")}
    )
    y = stack(case, case.initial)
    # Those equations are affine, so their map over one period is found from a few starts.
    steps = y.max() * np.eye(y.size, y.size + 1)
    ends = run(well, y + steps.reshape(*y.shape[:2], -1), [0, case.period])[-1].reshape(y.size, -1)
    matrix = (ends[:, :-1] - ends[:, -1:]) / y.max()
    offset, flat = ends[:, -1] - matrix @ y.ravel(), y.ravel()
    for _ in range(200):
        flat = matrix @ flat + offset * (case.population == "open")
    end = flat.reshape(y.shape) * ~_rows(case, case.shape.infected)[:, None, None]
    return end * totals(case, y) / totals(case, end) if case.population == "growing" else end


def rate_without_noise(case, divided_by=1.0):
    """The leading eigenvalue or Floquet exponent, with new infections `divided_by` a number."""
    free, infected, p = disease_free(case), _rows(case, case.shape.infected), case.parameters
    names = ("transmission", "environment", "vertical")
    case = case.with_parameters(**{name: p[name] / divided_by for name in names})
    count = infected.sum() * case.shape.groups
    y, unit = np.repeat(free, count, -1), np.where(infected, RARE, 1)[:, None, None]
    y[infected] = free.max() * np.eye(count).reshape(-1, case.shape.groups, count)

    def change(t, y):
        return drift(case, t, y * unit) / unit

    if not case.shape.periodic:
        matrix = change(0, y)[infected].reshape(count, count) / free.max()
        return np.linalg.eigvals(matrix).real.max()
    matrix = run(case, y, [0, case.period], change)[-1][infected].reshape(count, count) / free.max()
    return np.log(np.abs(np.linalg.eigvals(matrix)).max()) / case.period


def _euler(case, y, steps, paths, after_step):
    """Euler–Maruyama on the same Brownian paths, with `steps` to a period and twice as many.
    Yields both after each period. Twice the second less the first has weak order 2."""
    random, h = np.random.default_rng(0), case.period / steps
    shape = (2, max(len(noises(case, y)), 2 * case.shape.named), case.shape.groups, paths)
    coarse, fine = ((np.repeat(y, paths, -1), np.zeros(paths)) for _ in range(2))
    halves, p = environment(case, h / 2, paths, np.random.default_rng(1)), case.parameters

    def step(t, h, y, tally, dw, factors, jumps):
        random_part = kick(case, y, dw)
        new = y + h * drift(case, t, y, factors) + random_part + jumps * y
        if "stratonovich" in case.shape.extras:  # Heun's step
            new += (kick(case, y + random_part, dw) - random_part) / 2
        return after_step(h, y, new, random_part + jumps * y, tally)

    for k in itertools.count():
        t, dw = p["begin"] + k * h, random.normal(0, np.sqrt(h / 2), shape)
        if case.shape.timing == "exact pulses" and k % steps == round(
            (p["first"] - p["begin"]) / h
        ):
            coarse, fine = ((pulsed(case, y), tally) for y, tally in (coarse, fine))
        first, second = next(halves), next(halves)
        coarse = step(t, h, *coarse, dw[0] + dw[1], first[0], (1 + first[1]) * (1 + second[1]) - 1)
        fine = step(t + h / 2, h / 2, *step(t, h / 2, *fine, dw[0], *first), dw[1], *second)
        if (k + 1) % steps == 0:
            yield coarse, fine


def mean_after_a_period(case, paths=2000):
    """The mean state, and its standard error."""
    y = stack(case, case.initial)
    coarse, fine = next(_euler(case, y, 200, paths, lambda h, old, new, noise, tally: (new, tally)))
    each = 2 * fine[0] - coarse[0]
    return each.mean(-1), each.std(-1, ddof=1) / np.sqrt(paths)


def growth_rate(case, paths=200, periods=4):
    """The Lyapunov exponent of the infected, whose signs are left free, and its error.

    The uninfected follow their own noisy equations, with any total that the drift does not restore
    scaled back to its initial value. After `periods` of burn-in, twice as many are measured. The
    error includes any difference between their halves, which a short burn-in would leave.
    """
    infected, free = _rows(case, case.shape.infected), disease_free(case)
    rare, wanted = RARE * free.max(), totals(case, free)

    # Without waning, the recovered of a closed population are a total of their own.
    p = case.parameters
    apart = (case.population == "closed") * (p["waning"] == 0)[:, None]
    fixed = apart * _rows(case, "R")[:, None, None] * free

    # The infected are followed in units that grow at this rate, which Euler's step would get wrong.
    known = rate_without_noise(case)

    def after_step(h, old, new, random_part, growth):
        new[infected] -= h * known * old[infected]
        before, size = old[infected] / rare, np.sqrt(np.square(new[infected] / rare).sum((0, 1)))
        luck = (before * random_part[infected] / rare).sum((0, 1))  # of mean 0
        new[infected] /= size
        if case.population != "open":
            factor = (wanted - totals(case, fixed)) / totals(case, new - fixed)
            new[~infected] = (fixed + factor * (new - fixed))[~infected]
        return new, growth + np.log(size) - luck

    y = free.copy()
    y[infected] = rare / np.sqrt(y[infected].size)
    ends = itertools.islice(
        _euler(case, y, 150 * max(round(abs(known)), 1), paths, after_step),
        periods - 1,
        3 * periods,
        periods,
    )
    halves = np.diff([2 * fine[1] - coarse[1] for coarse, fine in ends], axis=0) / (
        periods * case.period
    )
    stderr = halves.mean(0).std(ddof=1) / np.sqrt(paths)
    trend = max(abs(np.diff(halves.mean(1))[0]) - 4 * stderr, 0)
    return known + halves.mean(), stderr + trend
