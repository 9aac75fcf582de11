"""The pieces of a fit that need no filter, on surfaces whose answers are known."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import epijax as ej
from epijax.core._search import Status
from epijax.inference.mle._quadratic import regress
from epijax.inference.mle._response_surface_newton import maximise
from epijax.inference.parameters._priors import log_prior, make_priors
from epijax.inference.parameters._space import make_space
from epijax.models._knobs import ModelInstance
from epijax.models._parameters import check_model

CYCLE = ej.Seasonal(0.3, 50.0, peak=5.0, base=[0.4, 0.0, 0.2])
MODEL = ej.DifferentialInfectivity(
    baseline=2.0,
    turnover=ej.Steps([10.0, 20.0, 40.0], [0.1, 0.2, 0.3, 0.4]),
    transmission=CYCLE,
    share=[0.2, 0.3, 0.5],
    progression=[0.2, 0.1, 0.3],
    noise_i=0.2,
)
CASE = ModelInstance(
    MODEL, MODEL.state({"S": 1, "I": 0.1}), (ej.Observe("new cases", "I", "normal", sd=2),)
)
FREE = [
    "share", "turnover.steps.times[0]", "turnover.steps.times[1]",
    "turnover.steps.times[2]", "transmission.seasonal.amplitude", "transmission.seasonal.peak",
    "scale:noise_i", "initial.I[1]", "observe.new_cases.sd", "progression",
]  # fmt: skip
SPACE = make_space([CASE], 60, FREE, [], {"progression": (0.05, 0.5)})


def test_the_origin_is_the_start():
    assert len(SPACE.free) == 13
    assert eqx.tree_equal(SPACE.case(CASE, SPACE.origin, 0), CASE, rtol=1e-12)


@given(st.lists(st.floats(-20, 20), min_size=13, max_size=13))
def test_every_point_keeps_the_constraints(point):
    model, initial, (observe,) = SPACE.case(CASE, np.array(point), 0)
    check_model(model)  # signs, the amplitude, the order of the times, the sum of the shares
    assert np.all((model.progression >= 0.05) & (model.progression <= 0.5))
    assert initial["I"][1] > 0 and initial["I"][0] == 0.1 and observe.parameters["sd"] > 0


def test_entries_at_0_are_held_and_said_to_be():
    with pytest.warns(ej.EpijaxWarning, match=r"start at 0 \(1\) are held"):
        space = make_space([CASE], 60, ["transmission"], [], {})
    assert space.entries(np.zeros(2)).tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("free", "bounds", "message"),
    [
        ([], {}, "Nothing is free"),
        (["sd"], {}, "Did you mean 'observe.new_cases.sd'"),
        (["noise_s"], {}, "starts at 0.*Give it a value"),
        (["scale:noise_s"], {}, "All that it scales is 0"),
        (["share[0]"], {}, "shares sum to 1"),
        (["baseline"], {"baseline": (3, 5)}, "starts at 2.*Start it inside"),
        (["baseline"], {"baseline": (-1, 5)}, "within 0 and inf"),
        (["baseline"], {"baseline": (5, 1)}, "the lower first"),
        (["baseline"], {"baselin": (1, 5)}, "Unknown free knob 'baselin'"),
        (["noise_i", "noise_i[0]"], {}, "overwrites another"),
    ],
)
def test_refusals(free, bounds, message):
    with pytest.raises(ej.InputError, match=message):
        make_space([CASE], 60, free, [], bounds)


def test_priors_are_those_of_scipy():
    stated = {
        "initial.I[1]": {"lognormal": (0.3, 0.5)},
        "transmission.seasonal.peak": {"normal": (-2, 4)},
        "progression": {"walk": 0.2},
        "scale:noise_i": lambda x: -3 * x,
    }

    def expected(point):
        x = SPACE.settings(SPACE.entries(point))
        return (
            stats.norm.logpdf(np.log(x["initial.I[1]"]), np.log(0.3), 0.5)
            + stats.norm.logpdf(x["transmission.seasonal.peak"], -2, 4)
            + stats.norm.logpdf(np.diff(np.log(x["progression"])), 0, 0.2).sum()
            + stats.expon.logpdf(x["scale:noise_i"], scale=1 / 3)
        )

    priors, (a, b) = make_priors(SPACE, stated), np.random.default_rng(0).normal(size=(2, 13))
    found = [log_prior(SPACE, priors, jnp.asarray(point)) for point in (a, b)]
    assert found[0] - found[1] == pytest.approx(expected(a) - expected(b))
    for wrong, message in [
        ({"progression": {"cauchy": (1, 1)}}, "Unknown prior"),
        ({"progression": {"normal": (1, 0)}}, "above 0"),
        ({"scale:noise_i": {"walk": 1}}, "several entries"),
        ({"transmission.seasonal.peak": {"lognormal": (1, 1)}}, "Use normal"),
    ]:
        with pytest.raises(ej.InputError, match=message):
            make_priors(SPACE, wrong)


class Bowl:
    """A quadratic whose standard errors span three orders of magnitude, seen through noise."""

    random = True

    def __init__(self, size, value_noise, slope_noise, seed):
        self.rng, self.noise = np.random.default_rng(seed), (value_noise, slope_noise)
        axes = np.linalg.qr(self.rng.normal(size=(size, size)))[0]
        self.frame = axes * np.geomspace(0.001, 1, size)
        self.whiten = np.linalg.inv(self.frame)

    def value_and_grad(self, points):
        z = points @ self.whiten.T
        values = -np.sum(z**2, 1) / 2 + self.rng.normal(0, self.noise[0], len(z))
        return values, (self.rng.normal(0, self.noise[1], z.shape) - z) @ self.whiten

    def values(self, points):
        return self.value_and_grad(points)[0]


def test_regression_reports_its_own_errors():
    scores = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        z = rng.normal(size=(90, 3))
        values = 2 * z[:, 0] - np.sum(z**2, 1) / 2 + rng.normal(0, 0.5, 90)
        gradients = np.array([2, 0, 0]) - z + rng.normal(size=z.shape)
        gradients[40:] = np.nan
        fitted = regress(z, values, gradients)
        scores += [*((fitted.gradient - [2, 0, 0]) / np.sqrt(fitted.gradient_variance))]
        scores += [*((fitted.curvature - np.eye(3)) / np.sqrt(fitted.curvature_variance)).flat]
    assert abs(np.mean(scores)) < 0.15 and 0.9 < np.std(scores) < 1.2


@pytest.mark.parametrize(
    ("size", "value_noise", "slope_noise"), [(3, 1, 30), (3, 30, 0.3), (12, 0.3, 1)]
)
def test_the_maximum_is_found_by_whichever_is_sharp(size, value_noise, slope_noise):
    for seed in range(4):
        bowl = Bowl(size, value_noise, slope_noise, seed)
        top = maximise(bowl, bowl.frame @ np.full(size, 3.0), bowl.rng, [])
        assert top.status == Status.CONVERGED
        assert np.sum((bowl.whiten @ top.point) ** 2) / 2 < 0.02 + 6 * top.expected_gap < 0.5
        errors = np.sqrt(np.diag(top.covariance) / np.sum(bowl.frame**2, 1))
        np.testing.assert_allclose(errors, 1, atol=0.2)


def test_a_hopelessly_noisy_objective_is_not_called_converged():
    bowl = Bowl(2, 300, 300, 0)
    assert maximise(bowl, np.zeros(2), bowl.rng, []).status == Status.TOO_NOISY


def test_the_jacobian_is_that_of_finite_differences():
    u, free = SPACE.origin + np.random.default_rng(0).normal(0, 0.3, 13), list(SPACE.free)
    slopes = [(SPACE.entries(u + h) - SPACE.entries(u - h))[free] / 2e-6 for h in 1e-6 * np.eye(13)]
    assert SPACE.log_jacobian(u) == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-6)
