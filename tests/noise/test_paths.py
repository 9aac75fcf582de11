"""Laws of paths, conservation, tracking and gradients under each kind of noise."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import epijax as ej
from epijax.models.latent._categorical import upper_tail
from epijax.models.noise._motions import cholesky
from tests.cases import KEY
from tests.net.drawing import float32
from tests.noise.models import decay, edited, generator, mean_susceptible, switching_decay
from tests.structures import scenario

PATHS = 20_000


def run(case, times, paths=PATHS, model=None, **options):
    return ej.simulate(model or case.model, case.initial, times, key=KEY, paths=paths, **options)


def agrees(samples, expected):
    samples = np.asarray(samples, float)
    assert np.all(np.abs(samples.mean(0) - expected) <= 4 * stats.sem(samples) + 1e-12)


def test_processes_start_from_their_stationary_laws_and_can_be_tracked():
    model = ej.MultigroupSIR(
        transmission=ej.LogOU(0.5, 0.7, base=0.1),
        recovery=ej.LogOU([0.2, 0], 0.3, base=ej.ByRegime([0.2, 0.4, 0.1])),
        regimes=ej.Regimes([[0, 1, 0], [0, 0, 2], [0.5, 0.5, 0]]),
    )
    track = ["transmission.log_ou", "recovery.log_ou", "parameter:recovery", "recovery", "regime"]
    found = ej.simulate(model, {"I": 1}, [0, 1], key=KEY, paths=PATHS, dt=0.1, track=track)
    x, own, regime = (np.asarray(found[name]) for name in (*track[:2], "regime"))
    assert stats.kstest(x[:, 0, 0], stats.norm(0, 0.7).cdf).pvalue > 0.001
    agrees(x[:, 0] * x[:, 1], 0.49 * np.exp(-0.5))
    agrees(own**2, [[0.225, 0], [0.225, 0.09]])
    agrees(own[:, 1, 0] * own[:, 1, 1], 0)
    moves = linalg.expm(generator(model.regimes.rates))
    law = linalg.null_space(generator(model.regimes.rates).T)[:, 0]
    pairs = (3 * regime[:, 0] + regime[:, 1]) == np.arange(9)[None]
    agrees(pairs, (law[:, None] * moves).ravel() / law.sum())
    expected = np.array([0.2, 0.4, 0.1])[regime.astype(int)] * np.exp(own)
    np.testing.assert_allclose(found["parameter:recovery"], expected)
    np.testing.assert_allclose(found["recovery"], found["R"])  # the flow keeps its name
    assert found.kernel == "fused" and len(found.plot().axes) >= 8


@pytest.mark.parametrize("precision", [float32, lambda: jax.enable_x64(True)], ids=["32", "64"])
def test_rare_switches_have_their_chance(precision):
    with precision():
        case = decay("{by_regime = [0, 0]}", "[regimes]\nrates = [[0, 2e-7], [0, 0]]\ninitial = 0")
        found = run(case, [0, 1000], 2**18 // 8, dt=0.1, track="regime", keep="final")
    assert stats.binomtest(int(found["regime"].sum()), found.paths, 2e-4).pvalue > 0.001


def test_jumps_are_poisson_with_shared_marks():
    sizes = '{Y = "expm1(0.3 * mark)", Z = "expm1(0.1 + 0.6 * mark)"}'
    jumps = f"""jumps = [{{rate = 1.5, sizes = {{X = 1}}}},
    {{rate = 2, mark = "normal", compensated = true, sizes = {sizes}}}]"""
    case = scenario("XYZ", "X", ["X> 0"], {}, dict.fromkeys("XYZ", 1), jumps)
    found = run(case, [0, 2], dt=0.2, keep="final")
    agrees(
        np.round(np.log2(found["X"][:, 0])) == np.arange(8)[None], stats.poisson.pmf(range(8), 3)
    )
    y, z = (np.asarray(found[name]).ravel() for name in "YZ")
    agrees(y, 1)
    agrees((np.log(y) + 4 * np.expm1(0.045)) * (np.log(z) + 4 * np.expm1(0.28) - 0.4), 4 * 0.18)


@pytest.mark.parametrize("precision", [float32, lambda: jax.enable_x64(True)], ids=["32", "64"])
def test_no_pulse_is_skipped_or_repeated(precision):
    """They fall on the edges of steps, and near them, far from time 0. Each adds 1."""
    pulses = """pulses = [{to = "X", amount = 1, every = 0.7, first = 0, name = "a"},
    {to = "X", amount = 1, every = 0.70001, name = "b"}]"""
    with precision(), pytest.warns(ej.EpijaxWarning, match=r"share a step|float32"):
        found = run(decay(0, pulses), [0, 0.7, 7000.35], 1, dt=0.07, track=["a", "b"])
    assert found["a"].ravel().tolist() == [0, 1, 10_001] and found["b"].ravel().tolist() == [
        0,
        0,
        10_000,
    ]


def test_a_time_average_sees_where_a_pulse_falls():
    case = ej.load_scenario("pulse-vaccination").set("initial.I", 0)
    late = run(case, [0, 100], 1, dt=0.1)["S"][0, -1]
    found = run(case.set("initial.S", late), [100, 110], 1, dt=0.1, track="average:S")
    np.testing.assert_allclose(found["average:S"][0, -1], mean_susceptible(0.1, 0.5, 2), rtol=1e-4)


def test_a_pulse_takes_no_more_than_there_is_and_says_so():
    case = scenario(
        "XY",
        "X",
        ["X> 0"],
        {},
        {"X": 1},
        'pulses = [{from = "X", to = "Y", amount = 0.6, every = 1}]',
    )
    with pytest.warns(ej.EpijaxWarning, match="asks for more than X holds"):
        found = run(case, [0, 1.5, 2.5], 1)
    np.testing.assert_allclose(np.c_[found["X"][0], found["Y"][0]], [[1, 0], [0.4, 0.6], [0, 1]])


def test_noise_is_cut_at_a_pulse():
    """Y is half of X at time 0.3, within the one step."""
    extra = 'noise = {X = 0.8}\npulses = [{from = "X", to = "Y", share = 0.5, times = [0.3]}]'
    found = run(scenario("XY", "X", ["X> 0"], {}, {"X": 1}, extra), [0, 1], dt=1)
    x, y = (np.log(2 * found[name][:, -1, 0]) + 0.32 * t for name, t in [("X", 1), ("Y", 0.3)])
    agrees(np.c_[x * x, x * y, y * y], 0.64 * np.array([1, 0.3, 0.3]))


@pytest.mark.parametrize(
    ("precision", "tolerance"),
    [(float32, 1e-6), (lambda: jax.enable_x64(True), 1e-12)],
    ids=["32", "64"],
)
def test_migration_keeps_the_total_and_spreads_as_individuals_do(precision, tolerance):
    with precision():
        case = edited("migration", "[9900, 10000]", "[90, 100]", "[100, 0]", "[10, 0]")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "At a step of .* demographic")
            found = run(case, [0, 30], 4000, dt=0.05, keep="final")
    both = np.asarray(found["S"] + found["I"], float)[:, 0]
    assert found.failed_paths == 0
    np.testing.assert_allclose(both.sum(1), 200, rtol=tolerance)
    agrees(both, [50, 150])
    agrees((both[:, 0] - 50) ** 2, 200 * 0.25 * 0.75)  # binomial


def test_the_normal_tail_keeps_seven_digits():
    z = np.linspace(-6.75, 6.75, 1001)
    np.testing.assert_allclose(upper_tail(z), stats.norm.sf(z), rtol=1.2e-7)


@given(st.integers(1, 4), st.integers(0, 1000))
def test_any_correlation_matrix_has_a_factor(rank, seed):
    rows = np.random.default_rng(seed).normal(size=(4, rank))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    factor = np.asarray(jax.jit(cholesky)(rows @ rows.T))
    np.testing.assert_allclose(factor @ factor.T, rows @ rows.T, atol=1e-7)


def test_steep_noise_throws_no_path_too_high():
    """For dX = X² dW, 1/X is the length of a Brownian motion in space. Its mean falls.

    The weak order is 1: at the default step, of 0.025, that mean is 1.7% low.
    """
    x = run(decay(0, 'noise = {X = "X"}'), [0, 1], 100_000, keep="final", dt=0.002)["X"].ravel()
    agrees(x, 2 * stats.norm.cdf(1) - 1)
    agrees(x > 2, stats.ncx2(3, 1).cdf(1 / 4))
    assert x.max() < 100


def test_long_steps_are_warned_of_or_refused():
    case = ej.load_scenario("levy-jumps")
    with pytest.raises(ej.InputError, match=r"8 events of jumps\[0\].*Give dt = 0.3"):
        run(case, [0, 10], dt=10)
    with pytest.warns(ej.EpijaxWarning, match=r"long beside the time 1.25 in which jumps\[0\]"):
        run(case, [0, 10], dt=1)
    with pytest.raises(ej.InputError, match="cannot hold this model's random parameters"):
        case.model.terms(None)


def replicated(function, argument, count=12):
    """The derivatives on several keys, flat."""
    slopes = jax.jit(jax.grad(function))
    return np.array([np.ravel(slopes(argument, jax.random.key(k))) for k in range(count)])


@pytest.mark.parametrize("keep", ["final", pytest.param("summary", marks=pytest.mark.slow)])
def test_the_gradient_in_the_rates_of_switching(keep):
    case, k = switching_decay(), jnp.array([0.2, 3.0])

    def rates(q):
        return jnp.array([[0, q[0]], [q[1], 0]])

    def simulated(q, key):
        model = eqx.tree_at(lambda m: m.regimes.rates, case.model, rates(q))
        found = ej.simulate(model, case.initial, [0, 1], key=key, paths=4000, dt=0.05, keep=keep)
        return (found.mean("X") + found.sd("X"))[-1, 0]

    def exact(q):
        moves = rates(q) - jnp.diag(q)
        first, second = (
            q[::-1] / q.sum() @ jax.scipy.linalg.expm(moves - n * jnp.diag(k)).sum(1)
            for n in (1, 2)
        )
        return first + jnp.sqrt(second - first**2)

    slopes, expected = replicated(simulated, q := jnp.array([1.0, 2.0])), jax.grad(exact)(q)
    agrees(slopes, expected)
    assert np.all(stats.sem(slopes) < 0.03 * np.abs(expected))


@pytest.mark.slow
@pytest.mark.parametrize("compensated", [False, True])
def test_the_gradient_in_a_jump(compensated):
    """Of E X, and of a flow's total."""
    extra = (
        f'jumps = [{{rate = "a", sizes = {{X = "h"}}, compensated = {str(compensated).lower()}}}]'
    )
    case = scenario("XY", "Y", [">Y! X**2"], {"a": 1, "h": 0.3}, {"X": 1}, extra)

    def simulated(p, key):
        model = eqx.tree_at(lambda m: m.parameters, case.model, {"a": p[0], "h": p[1]})
        return ej.outcomes(model, case.initial, 1, key=key, paths=4000, dt=0.05)["final_size"].value

    def exact(p):
        rate = p[0] * (p[1] ** 2 + 2 * p[1] * (not compensated))
        return jnp.expm1(rate) / rate

    slopes, expected = replicated(simulated, p := jnp.array([1.0, 0.3]), 150), jax.grad(exact)(p)
    agrees(slopes, expected)
    assert np.all(stats.sem(slopes) < 0.05 * np.abs(expected))


@pytest.mark.parametrize(
    "statistic", [lambda x: x["X"], lambda x: x.min("X"), lambda x: x.quantile("X", 0.5).value]
)
def test_a_gradient_that_paths_cannot_give_is_refused(statistic):
    case = switching_decay()

    def total(model):
        return statistic(run(case, [0, 1], 16, model, dt=0.1)).sum()

    def in_the_rest(model):
        return total(eqx.tree_at(lambda m: m.regimes, model, replace_fn=jax.lax.stop_gradient))

    with pytest.raises(ej.InputError, match=r"no derivative of .* in a rate of switching"):
        jax.eval_shape(jax.grad(total), case.model)
    assert jax.eval_shape(jax.grad(in_the_rest), case.model).parameters["k"].values.shape == (2,)


@pytest.mark.slow
def test_the_gradient_in_a_rate_of_0_is_not_0():
    case = decay(0.1, 'jumps = [{rate = "a", sizes = {X = 1}}]', a=0)
    slopes = jax.grad(lambda model: run(case, [0, 1], 16, model, dt=0.1).mean("X")[-1, 0])(
        case.model
    )
    assert not np.isfinite(slopes.parameters["a"])
    np.testing.assert_allclose(slopes.parameters["k"], -np.exp(-0.1), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("time", [0.5, 0.53])
def test_the_gradient_in_the_time_of_a_pulse(time):
    case = decay(2, 'pulses = [{to = "X", amount = 1, every = 5, first = "when"}]', when=time)
    slopes = jax.grad(lambda model: run(case, [0, 1], 1, model, dt=0.1)["X"][0, -1, 0])(case.model)
    np.testing.assert_allclose(slopes.parameters["when"], 2 * np.exp(-2 * (1 - time)), rtol=1e-5)


@pytest.mark.slow
def test_a_sweep_over_a_rate_of_jumps_and_the_time_between_pulses():
    extra = (
        'jumps = [{rate = 1, sizes = {X = 0.5}}]\npulses = [{from = "X", share = 0.5, every = 1}]'
    )
    case = scenario("XY", "Y", [">Y! X"], {}, {"X": 1}, extra)
    knobs = {"jumps[0].rate": [0.5, 1], "pulses[0].every": [1.2, 5]}
    size = ej.sweep(case.model, case.initial, 2, knobs, key=KEY, paths=4000)["final_size"]
    rate, when = np.array([[0.25], [0.5]]), np.array([1.2, 2])
    exact = (np.expm1(rate * when) + (np.exp(2 * rate) - np.exp(rate * when)) / 2) / rate
    assert np.all(np.abs(size.value - exact) < 4 * size.stderr)
