import jax
import numpy as np
import pytest

import epijax as ej
from tests.cases import KEY

SIZE = 10_000


def model(transmission=0.5 / SIZE, **more):
    return ej.MultigroupSIR(
        transmission=transmission, recovery=0.25, demographic_noise=True, **more
    )


def gillespie(runs, times, infected, seed=0):
    """I and R of the jump process at `times`, by the direct method on all runs at once."""
    rng, t = np.random.default_rng(seed), np.zeros(runs)
    s, i, seen = (
        np.full(runs, SIZE - infected),
        np.full(runs, infected),
        np.full((len(times), 2, runs), -1),
    )
    while (t < times[-1]).any():
        infection = 0.5 * s * i / SIZE
        rate = np.maximum(infection + 0.25 * i, 1e-300)
        t = t + rng.exponential(size=runs) / rate
        for k, time in enumerate(times):
            passed = (t >= time) & (seen[k, 0] < 0)
            seen[k, :, passed] = np.c_[i[passed], SIZE - s[passed] - i[passed]]
        infects = rng.random(runs) * rate < infection
        s, i = s - infects, np.maximum(i + 2 * infects - 1, 0)
    return seen


@pytest.fixture(scope="module")
def jumps():
    return gillespie(4000, [6, 18], 100)


@pytest.mark.parametrize(("method", "dt"), [("positive", None), ("euler", 0.004)])
@pytest.mark.filterwarnings("ignore:.*turned negative")  # R starts at 0, which Euler's step crosses
def test_mean_and_variance_match_gillespie(jumps, method, dt):
    run = ej.simulate(
        model(),
        {"S": SIZE - 100, "I": 100, "R": 50},
        [0, 6, 18],
        key=KEY,
        paths=4000,
        method=method,
        dt=dt,
    )
    ours = np.stack([run["I"][:, 1:, 0].T, run["R"][:, 1:, 0].T - 50], 1)
    for statistic in (lambda x: x, lambda x: (x - x.mean(-1, keepdims=True)) ** 2):
        a, b = statistic(ours), statistic(jumps)
        assert np.all(abs(a.mean(-1) - b.mean(-1)) < 4 * np.sqrt((a.var(-1) + b.var(-1)) / 4000))
    np.testing.assert_allclose(run["S"] + run["I"] + run["R"], SIZE + 50, rtol=1e-12)


def test_zero_absorbs_with_the_probability_of_fellers_diffusion():
    """Early on, dI = (b − d) I dt + √((b + d) I) dW, whose chance of being 0 at time t is known."""
    start, times = {"S": 1e9, "I": 3, "R": 1e3}, np.linspace(0, 10, 11)
    run = ej.simulate(model(0.5e-9), start, times, key=KEY, paths=8000, dt=0.01)
    gone = np.asarray(run["I"][..., 0] == 0)
    assert not np.any((run["I"] > 0) & (run["I"] < 1e-30))  # 0 is reached, not approached
    assert np.all(gone[:, :-1] <= gone[:, 1:]) and run.failed_paths == 0
    exact = np.exp(-2 * 0.25 * 3 / (0.75 * (1 - np.exp(-0.25 * 10))))
    assert abs(gone[:, -1].mean() - exact) < 4 * np.sqrt(exact * (1 - exact) / 8000)


def test_gradients_stay_finite_through_extinction():
    def final(model):
        run = ej.simulate(
            model, {"S": 100, "I": 1}, [0, 20], key=KEY, paths=64, dt=0.25, keep="final"
        )
        return run.mean("R").sum(), run["I"]

    gradient, infectious = jax.jit(jax.grad(final, has_aux=True))(model(0.004))
    assert (infectious == 0).any() and gradient.transmission[0, 0] > 0
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_the_growth_rate_is_that_of_a_large_population_and_theorems_stand_aside():
    assert ej.growth_rate(model(), {"S": SIZE}, key=KEY).value == pytest.approx(0.25)
    assert all("no demographic noise" in t.conclusion for t in ej.theorems(model()).values())


def test_a_custom_scenario_takes_demographic_noise(tmp_path):
    """With deaths alone, the number left is binomial."""
    (tmp_path / "decay.toml").write_text("""format = 1
model = "custom"
demographic_noise = true
parameters = { mu = 1.0 }
initial = { I = 500 }
structure = { compartments = ["I"], infected = ["I"], flows = [{ from = "I", rate = "mu" }] }
""")
    scenario, paths, share = ej.load_scenario(tmp_path / "decay.toml"), 4000, np.exp(-1)
    run = ej.simulate(scenario.model, scenario.initial, [0, 1], key=KEY, paths=paths, dt=0.02)
    assert abs(run.mean("I")[1, 0] - 500 * share) < 4 * run.stderr("I")[1, 0]
    variance = 500 * share * (1 - share)
    assert run.sd("I")[1, 0] ** 2 == pytest.approx(variance, rel=4 * np.sqrt(2 / paths))
