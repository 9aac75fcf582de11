"""Hypothesis strategies for shapes and cases."""

import zlib

import numpy as np
from hypothesis import assume
from hypothesis import strategies as st

from tests.net.models import EXTRAS, FLOW_NOISE, NOISES, TIMINGS, Case, Shape

# `births` is balanced by births μN, and `vertical` too, with some born infected. `migration` and
# `ageing` keep only the total over all groups.
POPULATIONS = ("open", "closed", "births", "vertical", "migration", "ageing", "growing")
INCIDENCES = ("mass_action", "by_recipient", "by_source")


def populations(shape):
    return [x for x in POPULATIONS if shape.groups > 1 or x not in ("migration", "ageing")]


@st.composite
def shapes(draw, noises=NOISES, timings=TIMINGS, kinds=EXTRAS):
    timing = draw(st.sampled_from(timings))
    extras = draw(st.sets(st.sampled_from("EVB"))) | ({"V"} if timing in TIMINGS[2:] else set())
    needs = {"progression": "E", "vaccination": "V"}
    possible = [kind for kind in noises if needs.get(kind, "S") in {"S", *extras}]
    noise = draw(st.sets(st.sampled_from(possible), min_size=1, max_size=3)) if possible else ()
    compartments = "".join(name for name in "SEIRVB" if name in {*"SIR", *extras})
    more = draw(st.sets(st.sampled_from(kinds if noises else ["between"]), max_size=3))
    more -= set() if "infected" in noise else {"nonlinear"}
    groups = draw(st.integers(1, 3))
    return Shape(groups, compartments, tuple(sorted(noise)), timing, extras=tuple(sorted(more)))


@st.composite
def cases(draw, shape, population=None):
    """Hypothesis chooses which features are on, and shrinks them off. A seed gives their sizes,
    so that a few draws already differ in every number."""
    population = population or draw(st.sampled_from(populations(shape)))
    name = zlib.crc32(f"{shape}{population}".encode())
    seed = draw(st.integers(0, 2**16))
    assume(seed)  # or one of the few draws would always be that with everything off
    random, n = np.random.default_rng([name, seed]), shape.groups

    def between(low, high, size=(n,)):
        return random.uniform(low, high, size).round(3)

    def maybe(low, high, size=(n,)):
        return between(low, high, size) * draw(st.booleans())

    size = 10.0 ** random.integers(0, 7) * random.integers(1, 4, n)
    p = {
        "size": size,
        "transmission": (between(0.2, 1, (n, n)) * between(0.6, 3, ()) / n).round(3),
        "progression": between(0.3, 1),
        "recovery": between(0.2, 0.6),
        "waning": maybe(0.05, 0.3),
        "vaccination": between(0.1, 0.3) if "uninfected" in shape.noise else maybe(0.05, 0.3),
        "lapse": between(0.1, 0.3),
        "leak": maybe(0.05, 0.5),
        "shedding": between(0.1, 0.5),
        "environment": maybe(0.1, 0.6),
        "decay": between(0.5, 1),
        "share": between(0.2, 0.8),
        "amplitude": between(0.3, 0.95, ()),
        "dose": between(0.5, 2, ()),
        "width": 10 ** between(-2.4, -1.6, ()),
        "begin": 0.0,
        "peak": between(1, 9, ()),
        "centre": between(1, 9, ()),
        **_demography(population, size, between, maybe),
    }
    # A growing population has a limit only under standard incidence. And where noise lets several
    # totals wander apart, only rates that depend on each group's own fractions are stationary.
    wander = population != "open" and "uninfected" in shape.noise and n > 1
    allowed = INCIDENCES[population == "growing" : 2 if wander else 3]
    incidence = draw(st.sampled_from(random.permutation(allowed).tolist()))
    p |= {kind: float(kind == incidence) for kind in INCIDENCES}
    # Noise of 0 on a compartment would be compiled anew, so only that on flows is switched off.
    p |= {f"noise_{x}": between(0.1, 0.4) for x in "EI"}
    # Fractions have a finite variance under any noise, but the numbers of an open population do not.
    p |= {f"noise_{x}": between(0.15, 0.4) * (1 if population == "open" else 2) for x in "SV"}
    p |= {f"noise_{kind}": maybe(0.2, 0.6) for kind in FLOW_NOISE}
    shares = {"S": between(0.6, 0.9), "I": between(0.01, 0.1), "R": maybe(0.2, 1.5) ** 2}
    initial = {x: size * shares.get(x, between(0.01, 0.1)) for x in shape.compartments}
    p |= {name: between(0.4, 1, ()) for name in ("reversion", "to_second", "to_first", "jump_rate")}
    p |= {name: between(0.2, 0.5, ()) for name in ("noise_log", "noise_factor", "second")}
    # Pulses fall on a step of NumPy's runs, and at no output time.
    p |= {"rho": between(-1, 1, ()), "jump": between(-0.8, 1), "first": random.choice([1, 3, 6, 8])}
    return Case(shape, population, p, initial)


def _demography(population, size, between, maybe):
    n = len(size)
    death, moves = between(0.05, 0.15), between(0.05, 0.2, (n, n)) * (1 - np.eye(n))
    p = {name: np.zeros(n) for name in ("recruitment", "virulence", "vertical")}
    p |= {"death": death, "fertility": np.diag(death), "migration": 0 * moves, "vertical": 0.0}
    match population:
        case "open":
            p |= {"recruitment": death * size, "virulence": maybe(0.05, 0.2)}
            p |= {"fertility": 0 * moves, "migration": moves * maybe(1, 1, ())}
        case "closed":
            p |= {"death": 0 * death, "fertility": 0 * moves}
        case "vertical":
            p["vertical"] = between(0.2, 0.9, ())
        case "migration":
            turnover = maybe(1, 1, ())
            p |= {
                "migration": moves,
                "death": death * turnover,
                "fertility": np.diag(death) * turnover,
            }
        case "ageing":  # all the dead are born again into the first group
            p |= {"migration": moves * np.eye(n, k=-1), "fertility": np.outer(np.eye(n)[0], death)}
        case "growing":
            p |= {
                "fertility": np.diag(death + between(0.01, 0.06, ())),
                "virulence": maybe(0.05, 0.2),
            }
    return p
