"""Random models, on which the parts are held against each other and against plain NumPy."""

import equinox as eqx
import jax
import numpy as np
from hypothesis import assume
from hypothesis import strategies as st

import epijax as ej
from tests.net import equations
from tests.net.drawing import float32, holds, warned
from tests.net.models import EXTRAS, NOISES, Shape
from tests.net.strategies import shapes

KEY = jax.random.key(0)
Z = 4.5  # standard errors, since the long mode makes thousands of comparisons

PLAIN = Shape(2, "SEIRVB")
NOISY = Shape(1, "SEIRV", ("transmission", "uninfected"))
NOISY_GROUPS = Shape(2, "SIRV", ("infected", "recovery", "transmission", "vaccination"))
PULSE = Shape(1, "SEIRV", timing="pulse")
CAMPAIGN = Shape(1, "SIRV", timing="campaign")
DEMOGRAPHIC = Shape(1, "SIR", ("demographic", "infected"), "seasonal")
PULSES = Shape(2, "SEIRV", timing="exact pulses", extras=("between",))
SHARED = Shape(
    2, "SIRV", ("infected", "transmission", "uninfected"), extras=("between", "shared", "jumps")
)
CORRELATED = Shape(
    1,
    "SIR",
    ("infected", "recovery", "transmission"),
    extras=("correlated", "nonlinear", "stratonovich"),
)
COLOURED = Shape(1, "SEIRV", ("infected",), "exact pulses", extras=("log_ou", "ou", "switching"))
SWITCHING = Shape(1, "SIR", ("infected",), extras=("jumps", "log_ou", "switching"))
MIGRATING = Shape(2, "SIR", ("demographic", "transmission"), extras=("between", "shared"))

CONSTANT = shapes((), ["constant"])
WITH_LONG_RUN = shapes((), ["constant", "seasonal", "pulse", "exact pulses"])
NOISE_FREE = shapes(())
RANDOM = shapes(NOISES, ["constant", "seasonal", "exact pulses"])

UNITS = {
    "time": st.sampled_from([365.0, 1 / 24, 7.0]),
    "heads": st.sampled_from([1e-6, 1e3, 1 / 7]),
}
NEGATIVE, NARROW, ROUNDING = "negative", "narrow|between steps|cannot see", "float32"


def close(found, expected, tolerance, scale=None):
    scale = np.abs(expected).max() if scale is None else scale
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * scale, equal_nan=False)


def remarks(case):
    """What an analysis may say of a case, none of which excuses a wrong number."""
    p = case.parameters
    wanders = "uninfected" in case.shape.noise and case.population != "open"
    return (
        # Without waning or deaths the recovered are a total apart, which even fractions depend on.
        wanders
        and (p["mass_action"] or not (p["waning"] + p["death"]).all())
        and "held at its initial",
        "uninfected" in case.shape.noise and not wanders and "no finite variance",
        case.shape.split and "taken as independent",  # the two parts of a flow share an intensity
        case.shape.periodic and "periodic",
        case.population == "growing" and "grow",
        "demographic" in case.shape.noise and "[Dd]emographic",
        equations.infected_can_turn_negative(case) and NEGATIVE,
    )


def equilibria(case, *allowed):
    with warned(*allowed):
        found = ej.equilibria(case.model, case.initial)
    return [x and equations.stack(case, x) for x in (found.disease_free, found.endemic)]


def r0(case, *allowed):
    with warned(*remarks(case), *allowed):
        return float(ej.r0(case.model, case.initial))


def growth_rate(case, *allowed):
    """A rate that did not converge must say so, and is then not held to anything."""
    with warned(*remarks(case), "in doubt", *allowed) as texts:
        rate = ej.growth_rate(
            case.model,
            case.initial,
            key=KEY,
            paths=64 if case.shape.random else 32,
            precision=precision(case),
        )
    assert bool(rate.converged) != any("in doubt" in text for text in texts)
    assume(bool(rate.converged))
    return rate, texts


def precision(case):
    return 0.01 / case.period if case.shape.random or case.shape.periodic else None


def simulate(case, *allowed, paths=4, **options):
    """The states over (time, compartment, group, path), and the warnings."""
    noisy_flows = set(case.shape.noise) - {"infected", "uninfected"}
    narrow = case.shape.timing in ("pulse", "campaign")
    with warned(
        noisy_flows and f"{NEGATIVE}|At a step of .* noise on flow", narrow and NARROW, *allowed
    ) as texts:
        times = options.pop("times", case.times())
        run = ej.simulate(case.model, case.initial, times, key=KEY, paths=paths, **options)
    assert run.failed_paths == 0
    return np.stack([run[name] for name in case.shape.compartments]).transpose(2, 0, 3, 1), texts


@holds(quick=[PLAIN], long=CONSTANT, without=["growing"], draws=5)
def test_equilibria_are_where_runs_without_noise_end(case):
    free, endemic = equilibria(case)
    start = equations.stack(case, case.initial)
    for state in (x for x in (free, endemic) if x is not None):
        assert state.min() >= 0
        close(equations.drift(case, 0, state), 0, 1e-8, start.max())
        if case.population != "open":
            close(equations.totals(case, state), equations.totals(case, start), 1e-8)
    close(free, equations.disease_free(case), 1e-6)

    # From beside the endemic state, if one is claimed, since there may be two stable states.
    start = start if endemic is None else 0.99 * endemic + 0.01 * start
    before, end = equations.run(case, start, [0, 600, 800])[1:]
    assume(np.abs(end - before).max() < 1e-6 * end.max())
    if endemic is None:
        close(end[case.shape.compartments.index("I")], 0, 1e-4, start.max())
    else:
        close(endemic, end, 1e-4)


@holds(quick=[PLAIN], long=CONSTANT, only=["growing"])
def test_a_growing_population_is_said_to_have_no_equilibrium(case):
    # Groups that the disease thins at different rates have no common fractions to settle at.
    with warned("grow", case.parameters["virulence"][1:].any() and "did not settle") as texts:
        ej.equilibria(case.model, case.initial)
    assert texts


@holds(quick=[PLAIN], slow=[PULSE, PULSES], long=WITH_LONG_RUN)
def test_the_rate_without_noise_is_the_leading_exponent(case):
    rate = growth_rate(case)[0]
    allowance = Z * rate.stderr + (1e-3 if case.shape.periodic else 1e-7)
    close([rate.value, rate.of_mean], equations.rate_without_noise(case), 1, float(allowance))


@holds(quick=[PLAIN], slow=[PULSE, PULSES], long=WITH_LONG_RUN)
def test_r0_is_the_factor_on_infection_that_stops_growth(case):
    number, rate = r0(case), equations.rate_without_noise(case)
    tolerance = 1e-3 if case.shape.periodic else 1e-7
    assert abs(rate) < tolerance or np.sign(number - 1) == np.sign(rate)
    close(equations.rate_without_noise(case, divided_by=number), 0, tolerance, 1)


@holds(
    quick=[NOISY],
    slow=[NOISY_GROUPS, DEMOGRAPHIC, SHARED, CORRELATED, COLOURED],
    long=RANDOM,
    draws=2,
)
def test_the_growth_rate_is_that_of_the_equation_as_stated(case):
    rate, texts = growth_rate(case)
    # NumPy's side holds the totals under mass action alone.
    assume(case.parameters["mass_action"] or not any("held at" in text for text in texts))
    expected, error = equations.growth_rate(case)
    # The last term is for what extrapolation leaves of the NumPy run's step.
    close(rate.value, expected, 1, Z * np.hypot(rate.stderr, error) + 5e-4)
    assert any(NEGATIVE in text for text in texts) == equations.infected_can_turn_negative(case)


@holds(quick=[PLAIN], slow=[PULSE, CAMPAIGN, PULSES], long=NOISE_FREE)
def test_a_run_without_noise_follows_scipy_or_warns(case):
    found, texts = simulate(case)
    expected = equations.run(case, equations.stack(case, case.initial), case.times())
    if not texts:
        close(found, np.broadcast_to(expected, found.shape), 1e-2)


@holds(
    slow=[NOISY_GROUPS, SHARED, CORRELATED, COLOURED],
    long=shapes(NOISES[:-1], ["constant", "seasonal", "exact pulses"]),
    draws=2,
)
def test_the_mean_of_noisy_runs_follows_numpy_or_warns(case):
    found, texts = simulate(case, paths=2000, times=case.times(1))
    if not texts:
        expected, error = equations.mean_after_a_period(case)
        assume(np.isfinite(expected).all())  # Euler's step can take a compartment below 0
        error = np.hypot(error, found[-1].std(-1) / np.sqrt(found.shape[-1]))
        assert np.all(np.abs(found[-1].mean(-1) - expected) < Z * error + 5e-3 * expected.max())


@holds(
    slow=[Shape(1, "SEIR", ("demographic", "transmission")), MIGRATING],
    long=shapes(NOISES[2:], kinds=[kind for kind in EXTRAS if kind != "jumps"]),
    only=["closed"],
)
def test_noise_on_flows_keeps_a_closed_population_whole_and_positive(case):
    found = simulate(case)[0]
    assert found.min() >= 0
    for state in found:
        close(equations.totals(case, state), equations.totals(case, found[0]), 1e-10)


def on_both_kernels(work):
    def on(kernel):
        with ej.use_kernel(kernel), warned("."):
            return work()

    return on("fused"), on("xla")


@holds(
    quick=[NOISY],
    slow=[NOISY_GROUPS, DEMOGRAPHIC, PULSE, CAMPAIGN, SHARED, CORRELATED, COLOURED],
    long=shapes(NOISES),
    only=["open"],
    draws=2,
)
def test_the_kernels_give_the_same_paths_and_failures(case):
    """Euler's steps are so long that some of its paths fail."""
    for method, steps, generator in [("positive", 40, "threefry"), ("euler", 1, "fast")]:
        steps = max(steps, 2 * ("jumps" in case.shape.extras))  # or there are too many to draw
        options = {"dt": case.period / steps, "method": method, "generator": generator}
        times = case.times(2 if method == "positive" else 40)
        ours, theirs = on_both_kernels(
            lambda: ej.simulate(case.model, case.initial, times, key=KEY, paths=37, **options)  # noqa: B023
        )
        assert (ours.kernel, theirs.kernel) == ("fused", "xla")
        np.testing.assert_array_equal(ours.failed, theirs.failed)
        for name in case.shape.compartments if method == "positive" else ():
            close(ours[name], theirs[name], 1e-5)


@holds(slow=[NOISY_GROUPS, PULSE, SWITCHING], long=shapes(NOISES[:-1]), only=["open"], draws=2)
def test_the_kernels_give_the_same_gradients(case):
    def infected(model):
        run = ej.simulate(
            model, case.initial, case.times(1), key=KEY, paths=19, dt=case.period / 40
        )
        return run.mean("I").mean()

    ours, theirs = on_both_kernels(lambda: jax.tree.leaves(eqx.filter_grad(infected)(case.model)))
    assert any(np.any(x) for x in theirs)
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-6 * np.abs(b).max() + 1e-12)


def same_rate(one, other, time=1.0):
    one, other = growth_rate(one)[0], growth_rate(other)[0]
    error = np.hypot(one.stderr, other.stderr / time)
    close(other.value / time, one.value, 1, Z * error + 1e-7)


def same_analyses(case, other, back=lambda state: state, time=1.0):
    """`back` turns a state of `other` into one of `case`."""
    same_rate(case, other, time)
    if case.shape.random:
        return
    close(r0(other), r0(case), 1e-3 if case.shape.periodic else 1e-7)
    if case.population != "growing" and not case.shape.periodic:
        for ours, theirs in zip(equilibria(case), equilibria(other), strict=True):
            assert (ours is None) == (theirs is None)
            if ours is not None:
                close(back(theirs), ours, 1e-6)


def same_paths(case, other, back=lambda state: state, tolerance=1e-8):
    found = [simulate(x, dt=x.period / 128)[0] for x in (case, other)]
    close(back(found[1]), found[0], tolerance)


@holds(
    slow=[PULSE, DEMOGRAPHIC],
    long=WITH_LONG_RUN | RANDOM,
    draws=2,
    delay=st.sampled_from([3.3, 0.07, 1234.5]),
)
def test_analyses_do_not_change_when_time_is_shifted(case, delay):
    same_analyses(case, case.shifted(delay))


@holds(
    slow=[PULSE, CAMPAIGN, DEMOGRAPHIC],
    long=NOISE_FREE | shapes(),
    draws=2,
    delay=st.sampled_from([3.3, -20.0, 1234.5]),
)
def test_paths_do_not_change_when_time_is_shifted(case, delay):
    same_paths(case, case.shifted(delay), tolerance=1e-6)


@holds(quick=[PLAIN], slow=[NOISY], long=WITH_LONG_RUN | RANDOM, draws=2, **UNITS)
def test_nothing_changes_with_the_units(case, time, heads):
    heads = 1.0 if "demographic" in case.shape.noise else heads  # which counts individuals
    other = case.rescaled(time, heads)
    same_paths(case, other, lambda state: state / heads, 1e-6)
    same_analyses(case, other, lambda state: state / heads, time)


@holds(
    quick=[PLAIN],
    slow=[NOISY_GROUPS],
    long=(WITH_LONG_RUN | RANDOM).filter(lambda x: x.groups > 1),
    draws=2,
)
def test_nothing_changes_with_the_order_of_groups(case):
    order = np.roll(np.arange(case.shape.groups), 1)
    other = case.reordered(order)

    def back(state):
        return state[..., np.argsort(order), :]

    if not case.shape.random:
        same_paths(case, other, back)
    same_analyses(case, other, back)


@holds(slow=[PLAIN], long=WITH_LONG_RUN | RANDOM, draws=2)
def test_nothing_changes_when_a_flow_is_split_in_two(case):
    other = case.with_shape(split=True)
    if not case.shape.random:  # a step may treat a rate per head otherwise than an inflow
        same_paths(case, other, tolerance=1e-3)
    same_analyses(case, other)


@holds(
    slow=[PLAIN, NOISY_GROUPS],
    long=NOISE_FREE | shapes(NOISES[:-1]),
    draws=2,
    periods=st.sampled_from([100, 2]),
    steps=st.sampled_from([1000, 100]),
)
def test_paths_in_float32_agree_with_float64_or_warn(case, periods, steps):
    periods = 2 if case.shape.random or case.shape.timing == "campaign" else periods
    options = {"times": case.times(periods), "dt": case.period / steps * 1.001}
    expected = simulate(case, **options)[0]
    with float32():
        found, texts = simulate(case, ROUNDING, **options)
    assert found.dtype == np.float32
    if not any(ROUNDING in text for text in texts):
        for ours, theirs in zip(found, expected, strict=True):
            close(ours, theirs, 1e-3)


@holds(slow=[PLAIN], long=WITH_LONG_RUN, draws=2)
def test_analyses_in_float32_agree_with_float64_or_warn(case):
    def analyses():
        with warned(*remarks(case), ROUNDING) as texts:
            model, still = case.model, case.population != "growing" and not case.shape.periodic
            rate = ej.growth_rate(model, case.initial, key=KEY)
            found = [ej.r0(model, case.initial), rate.value + case.parameters["recovery"].max()]
            if still:
                both = ej.equilibria(model, case.initial)
                found += [equations.stack(case, x) for x in (both.disease_free, both.endemic) if x]
        return found, any(ROUNDING in text for text in texts)

    expected = analyses()[0]
    with float32():
        found, excused = analyses()
    if not excused:
        for ours, theirs in zip(found, expected, strict=True):
            close(ours, theirs, 1e-3)
