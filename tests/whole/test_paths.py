"""Both methods against master equations and closed forms."""

import warnings

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import epijax as ej
from epijax.core._errors import Suggestion
from tests.accelerators import accelerator
from tests.cases import KEY
from tests.solve.test_export import calls_in, for_cuda
from tests.structures import scenario
from tests.whole.master import N, generator, mean_of, near, sis

SIS = sis()
METHODS = ["counts", "gillespie"]
both = pytest.mark.parametrize("method", METHODS)


def run(case, times, method, paths=10_000, **options):
    return ej.simulate(
        case.model, case.initial, times, key=KEY, paths=paths, method=method, **options
    )


@both
def test_sis_follows_its_master_equation(method):
    law = linalg.expm(5 * generator())[5]
    assert law @ np.arange(N + 1) == pytest.approx(10.2699, abs=1e-4)
    found = run(SIS, [0, 5], method, track="average:I")
    near(mean_of(found, "I"), 10.2699)
    assert np.all(found["S"] + found["I"] == N)
    assert (
        np.abs(
            stats.ecdf(np.ravel(found["I"][:, 1])).cdf.evaluate(range(N + 1)) - law.cumsum()
        ).max()
        < 0.018
    )
    average = (
        integrate.quad(lambda t: linalg.expm(t * generator())[5] @ np.arange(N + 1), 0, 5)[0] / 5
    )
    near(mean_of(found, "average:I"), average)


def test_gillespie_sees_every_event_within_one_step():
    found = ej.outcomes(
        SIS.model, SIS.initial, 20, key=KEY, paths=10_000, method="gillespie", dt=20
    )
    near(found["extinction_probability"], 0.31363)

    def reaches(level):
        q = generator()[: level + 1, : level + 1] * (np.arange(level + 1) < level)[:, None]
        return linalg.expm(20 * q)[5, level]

    near(found["peak"], 5 + sum(map(reaches, range(6, N + 1))))
    alive = integrate.quad(lambda t: 0.31363 - linalg.expm(t * generator())[5, 0], 0, 20)[0]
    near(found["extinction_time"], alive / 0.31363)


@pytest.mark.slow
@both
def test_one_case_fades_out_as_it_should(method):
    model, initial = ej.MultigroupSIR(transmission=1e-3, recovery=1), {"S": 10_000, "I": 1}
    options = {"key": KEY, "paths": 4000, "method": method}
    found = ej.sweep(model, initial, 0.7, {"initial.I": [1, 2]}, **options)
    near(found["extinction_probability"], [0.1, 0.01])
    with pytest.raises(ej.InputError, match=r"initial I is 1\.5"):
        ej.sweep(model, initial, 1, {"initial.I": [1, 1.5, 2]}, **options)


def test_a_step_is_multinomial_with_poisson_births_and_gamma_noise():
    flows = ["X>Y 0.3", "X>Z 0.5", ">B 40", "U>V 0.4~0.5"]
    case = scenario("XYZBUV", "X", flows, {}, {"X": 100, "U": 1000})
    with pytest.warns(ej.EpijaxWarning, match="stay in X up to 45% longer"):
        y = run(case, [0, 1], "counts", dt=1)
    x, p = (
        {name: np.ravel(y[name][:, 1]) for name in "YZBU"},
        -np.expm1(-0.8) * np.array([3, 5]) / 8,
    )
    first, second = (1 + np.array([1, 2]) * 0.25 / 0.4) ** (-0.16 / 0.25)  # Laplace's transform
    for values, exact in [
        (x["Y"], 100 * p[0]), (x["Y"] * x["Z"], 100 * 99 * p.prod()), ((x["B"] - 40) ** 2, 40),
        (x["U"], 1000 * first), (x["U"] * (x["U"] - 1), 1000 * 999 * second),
    ]:  # fmt: skip
        near((values.mean(), stats.sem(values)), exact)


@pytest.mark.slow
@both
@pytest.mark.parametrize("groups", [2, 8])
def test_groups_pulses_and_schedules(method, groups):
    """The flows are linear, so the mean follows the equation without noise."""
    moves = np.random.default_rng(0).uniform(0, 0.6 / groups, (groups, groups)).round(3)
    rate = "{base = 0.4, seasonal = {amplitude = 1, period = 2}, steps = {times = [0.77], values = [2, 0.5]}}"
    pulses = """pulses = [
        {from = "X", to = "Y", share = 0.3, every = 2, first = 1}, {to = "X", amount = 2.5, times = [0.5]}
    ]"""
    case = scenario(
        "XY", "X", ["X>X @M", "X>Y k", "Y> 0.2"], {"M": moves.tolist(), "k": rate},
        {"X": list(range(10, 10 + groups)), "Y": [0] * groups}, pulses,
    )  # fmt: skip
    exact, found = (
        run(case, [0, 2], "positive", 1, dt=0.002),
        run(case, [0, 2], method, 1500, dt=0.01 if method == "counts" else 0.05),
    )
    for name in "XY":
        near(mean_of(found, name), exact[name][0, -1])
        assert np.all(found[name] % 1 == 0) and found[name].min() >= 0


@pytest.mark.slow
def test_a_random_parameter_carries_over():
    rate = "{base = 0.5, log_ou = {reversion = 1, volatility = 1}}"
    case = scenario("XY", "X", ["X>Y k"], {"k": rate}, {"X": 50})
    (found, error), (exact, other) = (
        mean_of(run(case, [0, 2], m), "X") for m in ("counts", "positive")
    )
    near((found, np.hypot(error, other)), exact)


@pytest.mark.slow
@both
def test_a_path_depends_on_key_path_and_step_alone(method):
    whole = run(SIS, [0, 1, 2], method, 100, dt=0.01)["I"]
    with ej.use_kernel("xla"):
        assert np.array_equal(run(SIS, [0, 2], method, 7, dt=0.01)["I"][:, -1], whole[:7, -1])

    def ends(model):
        return ej.simulate(
            model, {"S": 45, "I": 5}, [0, 2], key=KEY, paths=100, dt=0.01, method=method
        )["I"]

    assert np.array_equal(eqx.filter_jit(ends)(SIS.model)[:, -1], whole[:, -1])


def test_the_worlds_population_is_exact_in_float32():
    world = 8_000_000_001
    with jax.enable_x64(False):
        model = ej.MultigroupSIR(transmission=0.3 / world, recovery=0.1)
        found = ej.simulate(
            model, {"S": world - 10**9, "I": 10**9}, [0, 1], key=KEY, paths=64, method="counts"
        )
        assert np.all(found["S"] + found["I"] + found["R"] == world)
        assert 0 < np.mean(found["S"][:, 1] % 2) < 1
        assert found.sd("S")[1, 0] == pytest.approx(found["S"][:, 1].std(ddof=1), rel=1e-9)
        assert not jax.config.read("jax_enable_x64")
    with pytest.raises(ej.InputError, match=r"events on each path.*counts"):
        ej.simulate(model, {"S": world, "I": 10**9}, [0, 9], key=KEY, method="gillespie")


@both
def test_it_lowers_for_cuda(method):
    def final(key):
        return ej.simulate(
            SIS.model, SIS.initial, [0, 1], key=key, paths=64, dt=0.5, method=method
        )["I"]

    with accelerator():
        assert calls_in(for_cuda(final, jax.random.PRNGKey(0))) == []


@both
def test_a_gradient_is_refused(method):
    def mean(beta):
        model = ej.MultigroupSIR(transmission=beta, recovery=1)
        return (
            ej.simulate(model, {"S": 9, "I": 1}, [0, 1], key=KEY, dt=0.1, method=method)
            .mean("I")
            .sum()
        )

    with pytest.raises(ej.InputError, match="no pathwise gradient"):
        jax.grad(mean)(0.1)


@pytest.mark.parametrize(
    ("case", "method", "message"),
    [
        ({"extra": "noise = {I = 0.1}"}, "counts", r"noise on a compartment \(I\)"),
        ({"extra": 'brownian = ["W"]', "rate": "beta*I/N~{W = 0.1}"}, "counts", "named motion W"),
        (
            {"extra": 'calculus = "stratonovich"', "rate": "beta*I/N~0.1*I"},
            "counts",
            "Stratonovich",
        ),
        ({"extra": "jumps = [{rate = 1, sizes = {I = 0.5}}]"}, "counts", "Lévy jumps"),
        ({"rate": "beta*I/N~0.1*I"}, "gillespie", "noise on the flow.*counts"),
        (
            {"beta": "{log_ou = {reversion = 1, volatility = 1}}"},
            "gillespie",
            "random parameter beta",
        ),
        ({"beta": "{steps = {times = [0.2, 0.21], values = [1, 9, 1]}}"}, "gillespie", "dt = 0.01"),
    ],
)
def test_what_cannot_be_counted_is_refused_by_name(case, method, message):
    with pytest.raises(ej.InputError, match=message):
        run(sis(**case), [0, 1], method, dt=0.05)


def test_fractions_are_refused():
    with pytest.raises(ej.InputError, match=r"initial S is 0.99.*in fractions"):
        ej.simulate(SIS.model, {"S": 0.99, "I": 0.01}, [0, 1], key=KEY, method="counts")
    model = ej.NoisyTransmissionSIR(transmission=1, recovery=0.5, turnover=0.1, noise=0)
    with pytest.raises(ej.InputError, match="a model in fractions"):
        ej.simulate(model, {"S": 99, "I": 1}, [0, 1], key=KEY, method="counts")


def test_a_negative_rate_fails_its_paths():
    model = eqx.tree_at(lambda m: m.parameters["N"], SIS.model, -SIS.model.parameters["N"])
    for method in METHODS:
        found = jax.jit(
            lambda x, m=method: ej.simulate(x, SIS.initial, [0, 1], key=KEY, dt=0.5, method=m)
        )(model)
        assert found.failed_paths == 1


@pytest.mark.filterwarnings("ignore::epijax.EpijaxWarning")
def test_a_diffusion_at_a_handful_suggests_counts(recwarn):
    model = ej.MultigroupSIR(transmission=2e-4, recovery=1, demographic_noise=True)
    warnings.simplefilter("always", Suggestion)
    ej.simulate(model, {"S": 10_000, "I": 500}, [0, 1], key=KEY, paths=64, dt=0.1)
    assert not [w for w in recwarn if w.category is Suggestion]
    with pytest.warns(Suggestion, match='"counts"'):
        ej.simulate(model, {"S": 100, "I": 20}, [0, 1], key=KEY, paths=64, dt=0.1)
