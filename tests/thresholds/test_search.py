import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import epijax as ej
from tests.cases import KEY, system
from tests.thresholds.closed_form import random_point, two_groups, two_groups_rate

LARGE_NOISE = ej.load_scenario("yang-mao-large-noise").model
POINT = np.array([0.6, 0.3, 0.4, 0.5, 0.4, 0.5, 0.8, 1.0])
# Its growth rate is β − λ − μ − σ²/2.
NOISY = ej.NoisyTransmissionSIR(transmission=0.9, recovery=0.1, turnover=0.2, noise=0.5)


def exact_threshold(point):
    return optimize.brentq(lambda k: two_groups_rate(point * np.r_[np.ones(6), k, k]), 0.1, 4)


@pytest.mark.slow
def test_the_threshold_and_its_gradient_match_the_closed_form():
    def search(point):
        found = ej.threshold(two_groups(point), "scale:noise_i", (0.1, 4), key=KEY, precision=0.001)
        return found.value, found

    gradient, found = jax.grad(search, has_aux=True)(jnp.asarray(POINT))
    assert abs(found.value - exact_threshold(POINT)) < 4 * found.stderr < 0.0045
    assert found.extinction_side == "above"
    exact = [
        (exact_threshold(POINT + e) - exact_threshold(POINT - e)) / 2e-5 for e in 1e-5 * np.eye(8)
    ]
    np.testing.assert_allclose(gradient, exact, atol=0.02 * np.abs(exact).max())


def test_the_standard_error_of_a_quick_threshold_is_honest():
    model, keys = two_groups(POINT), jax.random.split(KEY, 40)
    found = [ej.threshold(model, "scale:noise_i", (0.1, 4), key=k, precision=0.005) for k in keys]
    values, errors = np.array([(x.value, x.stderr) for x in found]).T
    scores = (values - exact_threshold(POINT)) / errors
    # The error includes an allowance for the step, so the scores may spread by less than 1.
    assert errors.max() < 0.0055 and abs(scores.mean()) < 0.55 and 0.5 < scores.std() < 1.35


def test_short_probes_do_not_miss_a_group_that_leads_only_under_noise():
    # The first group leads without noise and soon dies out with it. The second always grows.
    hidden = two_groups(np.array([1.4, 1e-9, 1e-9, 0.55, 0.4, 0.5, 2, 0]))
    with pytest.raises(ej.InputError, match=r"no crossing.*is positive at all"):
        ej.threshold(hidden, "scale:noise_i", (0.1, 1.5), key=KEY)


def test_the_threshold_of_a_bound_is_exact():
    found = ej.threshold(LARGE_NOISE, "scale:noise_e,noise_i", (0.1, 5), bound="yang-mao:4.1")
    assert found.value == pytest.approx(3.808960, abs=1e-6) and found.stderr == 0


class Humped(ej.AbstractModel):
    """Its growth rate is (a − 1)(3 − a)."""

    a: jax.Array
    compartments = ("I",)
    infected = ("I",)

    def flows(self, t, x):
        return [
            ej.Flow(None, "I", inflow=4 * self.a * x["I"], infection=True),
            ej.Flow("I", None, 3 + self.a**2),
        ]

    def compartment_noise(self, t):
        return {}


def test_no_crossing_or_several_are_explained():
    model = Humped(jnp.array(0.5))
    assert ej.threshold(model, "a", (0, 2.1), key=KEY).value == pytest.approx(1, abs=1e-9)
    with pytest.raises(
        ej.InputError, match=r"more than one crossing.*between 0.\d+ and 1.\d+ and between 2"
    ):
        ej.threshold(model, "a", (0, 4.1), key=KEY)
    with pytest.raises(ej.InputError, match=r"no crossing.*is positive at all"):
        ej.threshold(model, "a", (1.5, 2.5), key=KEY)
    with pytest.raises(ej.InputError, match="needs R0 ≤ 1"):
        ej.threshold(LARGE_NOISE, "noise_i", (1, 2), bound="yang-mao:5.1")
    with pytest.raises(ej.InputError, match="cannot be negative"):
        ej.threshold(LARGE_NOISE, "noise_i", (-1, 1), bound="yang-mao:4.1")
    with pytest.raises(ej.InputError, match="the lower first"):
        ej.threshold(model, "a", (2, 1), key=KEY)
    with pytest.raises(ej.InputError, match=r"At noise = -1: .*cannot be negative"):
        ej.threshold(NOISY, "noise", (-1, 1), key=KEY)


def test_the_boundary_is_the_known_parabola():
    found = ej.boundary(NOISY, {"noise": (0.05, 1.5), "transmission": (0.1, 1)}, key=KEY, points=8)
    (noise, transmission), table = found.points.T, found.to_pandas()
    assert len(noise) == 8 and {noise.min(), transmission.max()} == {0.05, 1}
    assert np.all(abs(transmission - 0.3 - noise**2 / 2) < 4 * found.stderr @ [1.5, 1] + 1e-6)
    np.testing.assert_allclose(table.query("curve == 'R0'")["transmission"], 0.3, atol=1e-6)
    words = {text.get_text(): text.get_position() for text in found.plot().axes[0].texts}
    assert (
        words["Persistence"][1]
        > words["Extinction\nalthough R0 > 1"][1]
        > words["Extinction,\nR0 < 1"][1]
    )


class TwoHumps(ej.AbstractModel):
    a: jax.Array
    b: jax.Array
    compartments = ("I",)
    infected = ("I",)

    def flows(self, t, x):
        return [
            ej.Flow(None, "I", inflow=4 * self.a * x["I"], infection=True),
            ej.Flow("I", None, self.b + self.a**2),
        ]

    def compartment_noise(self, t):
        return {}


def test_continuation_turns_corners_and_finds_every_branch():
    model = TwoHumps(jnp.array(1.0), jnp.array(1.0))  # 0 where b = 4a − a²
    for top, branches in [(5, 1), (3, 2)]:
        table = ej.boundary(model, {"a": (0.1, 3.9), "b": (1, top)}, key=KEY, points=9).to_pandas()
        table = table.query("curve == 'growth rate'")
        assert table["branch"].nunique() == branches
        np.testing.assert_allclose(table["b"], 4 * table["a"] - table["a"] ** 2, atol=1e-6)
    with pytest.warns(ej.EpijaxWarning, match="no boundary here"):
        assert not len(ej.boundary(model, {"a": (1, 2), "b": (5, 6)}, key=KEY).points)


def test_the_cheapest_control_matches_scipy_on_the_closed_form():
    knobs = {
        "scale:transmission": (0.1, 1, 1),
        "recovery[0]": (0.4, 0.45, 0.2),
        "scale:noise_i": (1, 3, 4),
    }
    plan = ej.cheapest_control(two_groups(POINT), knobs, key=KEY, target=-0.1)

    def rate(x):
        return two_groups_rate(np.r_[POINT[:4] * x[0], x[1], POINT[5], POINT[6:] * x[2]])

    best = optimize.minimize(
        lambda x: (x[0] - 1) ** 2 + 0.2 * (x[1] / 0.4 - 1) ** 2 + 4 * (x[2] - 1) ** 2,
        [1, 0.4, 1],
        bounds=[limits[:2] for limits in knobs.values()],
        constraints={"type": "eq", "fun": lambda x: rate(x) + 0.1},
    )
    assert plan.found and abs(rate(list(plan.settings.values())) + 0.1) < 4 * plan.stderr
    np.testing.assert_allclose(list(plan.settings.values()), best.x, rtol=0.01)
    assert plan.cost == pytest.approx(best.fun, rel=0.03) and plan.settings[
        "recovery[0]"
    ] == pytest.approx(0.45)


def test_a_control_that_is_impossible_or_needless_says_so():
    with pytest.warns(ej.EpijaxWarning, match="No change within the limits"):
        plan = ej.cheapest_control(
            NOISY, {"transmission": (0.8, 1), "recovery": (0.1, 0.2)}, key=KEY
        )
    assert not plan.found and plan.settings == pytest.approx({"transmission": 0.8, "recovery": 0.2})
    plan = ej.cheapest_control(NOISY, {"transmission": (0, 1)}, key=KEY, target=1)
    assert plan.found and plan.cost == 0
    with pytest.raises(ej.InputError, match="scale:recovery"):
        ej.cheapest_control(system("sir")[0], {"recovery": (0, 1)}, key=KEY)


def test_sensitivities_are_ranked_and_right():
    point = random_point(0)
    table = ej.sensitivity(two_groups(point), key=KEY).set_index("knob")
    assert table["change_per_percent"].abs().is_monotonic_decreasing
    for name, part in [
        ("transmission", slice(4)),
        ("recovery", slice(4, 6)),
        ("noise_i", slice(6, 8)),
    ]:
        nudged = point.copy()
        nudged[part] *= 1 + 1e-6
        exact = (two_groups_rate(nudged) - two_groups_rate(point)) * 1e4
        change, error = table.loc[name]
        assert abs(change - exact) < 4 * error + 1e-3 * abs(exact)
    assert "share" not in set(
        ej.sensitivity(system("di", noise_s=0, noise_i=0, noise_a=0)[0], key=KEY)["knob"]
    )
