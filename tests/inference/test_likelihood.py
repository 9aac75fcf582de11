"""The particle filter against a Kalman filter and a reference value, and what it reports."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import epijax as ej
from tests.inference import linear_gaussian as lg

KEY = jax.random.key(0)
LEVELS, TOTALS = lg.draw(0)
SCHOOL, SCHOOL_ERROR = -57.997, 0.005


def tanks(theta, key, levels=LEVELS, totals=TOTALS, **options):
    data = {"level": (lg.LEVEL_TIMES, levels), "total": (lg.TOTAL_TIMES, totals)}
    return ej.log_likelihood(
        lg.Tanks(*theta[:4]), data, key=key, initial=lg.INITIAL, observe=lg.observations(theta),
        dt=lg.DT, method="euler", **options,
    )  # fmt: skip


@jax.jit
def value_and_gradient(key, discount, levels, totals):
    def value(theta):
        found = tanks(theta, key, levels, totals, particles=4000, replicates=2, discount=discount)
        return found.value, found

    return jax.grad(value, has_aux=True)(jnp.asarray(lg.TRUTH))


def repeated(discount, count=40):
    # Each is awaited: XLA's CPU devices can deadlock on a long queue of sharded gradients.
    keys = jax.random.split(KEY, count)
    runs = [jax.device_get(value_and_gradient(key, discount, LEVELS, TOTALS)) for key in keys]
    return jax.tree.map(lambda *x: np.stack(x), *runs)


def z_scores(samples, wanted):
    return (samples.mean(0) - wanted) / (stats.sem(samples) + 1e-12)


def test_value_and_gradient_match_kalman():
    gradients, found = repeated(1.0)
    by_time = lg.kalman(lg.TRUTH, LEVELS, TOTALS)
    assert np.array_equal(found.times[0], np.union1d(lg.LEVEL_TIMES, lg.TOTAL_TIMES))
    assert abs(z_scores(found.value, by_time.sum())) < 4
    assert np.abs(z_scores(found.conditional, by_time)).max() < 4
    assert np.allclose(found.conditional.sum(1), found.value)
    assert np.abs(z_scores(gradients, lg.kalman_gradient(lg.TRUTH, LEVELS, TOTALS))).max() < 4
    assert not found.failed_particles.any()


def test_ignoring_resampling_biases_the_gradient_but_not_the_value():
    gradients, found = repeated(0.0, 10)
    assert np.abs(z_scores(gradients, lg.kalman_gradient(lg.TRUTH, LEVELS, TOTALS))).max() > 20
    assert np.array_equal(found.value, repeated(1.0, 10)[1].value)


@pytest.fixture
def school(shared):
    return shared / "scenarios/boarding-school.toml", shared / "data/bsflu.csv"


def test_boarding_school_on_the_command_line(cli, school, tmp_path):
    found = cli("likelihood", *school, "--json").json
    value, stderr = found["log_likelihood"]["value"], found["log_likelihood"]["stderr"]
    assert 0 < stderr < 0.1
    assert abs(value - SCHOOL) < 4 * np.hypot(stderr, SCHOOL_ERROR)
    assert found["times"] == list(range(1, 15))
    assert sum(found["conditional"]) == pytest.approx(value)
    assert "Log-likelihood: " in cli("likelihood", *school, "--out", "a.csv", "--plot", "a.png").out
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 15
    assert (tmp_path / "a.png").stat().st_size
    assert "particles" in cli("likelihood", *school, "--particles", 0, code=2).err


def test_the_standard_error_is_honest(school):
    scenario, count = ej.load_scenario(school[0]), 60
    found = jax.vmap(
        lambda key: ej.log_likelihood(scenario, school[1], key=key, particles=500, replicates=8)
    )(jax.random.split(KEY, count))
    scatter = found.value.std(ddof=1)
    assert abs(np.log(np.sqrt(np.mean(found.stderr**2)) / scatter)) < 4 / np.sqrt(2 * count)
    # The likelihood is unbiased, and not its logarithm.
    assert abs(z_scores(np.exp(np.asarray(found.value) - SCHOOL), 1)) < 4


@pytest.mark.slow
def test_float32_derivatives_under_jit_with_a_default_step(school):
    scenario, series = ej.load_scenario(school[0]), ej.read_series(school[1], "B", time="day")
    model = jax.tree.map(lambda x: x.astype(jnp.float32), scenario.model)

    def value(recovery, counts):
        changed = eqx.tree_at(lambda m: m.recovery, model, recovery)
        found = ej.log_likelihood(
            changed, (series.times, counts), key=KEY, initial=scenario.initial,
            observe=scenario.observe, particles=2000, replicates=8,
        )  # fmt: skip
        return found.value, (found.stderr, found.conditional.sum())

    @jax.jit
    def forward(recovery, counts):
        return jax.jvp(lambda r: value(r, counts), (recovery,), (jnp.ones_like(recovery),))

    (found, (stderr, _)), (slope, (_, by_time)) = forward(model.recovery, series.values)
    assert found.dtype == stderr.dtype == jnp.float32
    assert abs(found - SCHOOL) < 4 * stderr
    assert by_time == pytest.approx(float(slope), rel=1e-3)
    gradient, _ = jax.jit(jax.grad(value, has_aux=True))(model.recovery, series.values)
    assert gradient[0] == pytest.approx(float(slope), rel=1e-2)


def small(levels=LEVELS, theta=lg.TRUTH):
    return tanks(jnp.asarray(theta), KEY, levels, particles=200, replicates=4)


def test_an_outlier_is_named():
    with pytest.warns(ej.EpijaxWarning, match=r"all but collapsed.* at time 4.5 \(level = 400\)"):
        small(np.where(lg.LEVEL_TIMES == 4.5, 400, LEVELS))


def test_failed_particles_are_reported():
    with pytest.warns(ej.EpijaxWarning) as caught:
        found = small(theta=lg.TRUTH * [1, 1, 50, 1, 20, 20, 1])
    assert found.failed_particles > 0
    assert any("turned negative" in str(warning.message) for warning in caught)


def test_several_series_without_noise_and_impossible_data():
    model, times = ej.MultigroupSIR(transmission=0.0, recovery=0.5), np.array([1.0, 2.0, 4.0])
    counts = [np.array([30, 20, 5]), np.array([13, 0, 2])]

    def run(*infected):
        return ej.log_likelihood(
            model, [(times, y) for y in counts], initial=[{"I": x} for x in infected], dt=0.01,
            observe=ej.Observe("y", lambda t, x: x["I"] * t, "poisson", reporting=0.5),
        )  # fmt: skip

    found = run(100, 40)
    means = np.outer([100, 40], 0.5 * times * np.exp(-0.5 * times))
    assert np.allclose(found.conditional, stats.poisson(means).logpmf(counts).ravel(), atol=1e-3)
    assert found.series.tolist() == [0, 0, 0, 1, 1, 1]
    assert found.value == pytest.approx(float(found.conditional.sum()))
    assert found.stderr == 0
    with pytest.warns(
        ej.EpijaxWarning, match=r"cannot give the data at time 1 of series 1 \(y = 13"
    ):
        assert run(100, 0).value == -np.inf
