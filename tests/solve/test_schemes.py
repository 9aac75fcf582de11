"""Each scheme against something independent: the papers' formulas, exact solutions, SciPy."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import epijax as ej
from tests.cases import KEY, SYSTEMS, drive, flat, paper_equations, quiet, slope, system


def increments(paths, steps, width, h, seed=0):
    return np.sqrt(h) * np.random.default_rng(seed).standard_normal((paths, steps, width))


def coarsen(dw, steps):
    return dw.reshape(len(dw), steps, -1, dw.shape[-1]).sum(2)


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("method", ["euler", "milstein"])
def test_matches_the_papers_formulas(name, method):
    (model, initial), h = system(name), 0.02
    dw = increments(1, 100, model.brownian_shape[0], h)
    f, g, gg = paper_equations(name)
    x = flat(model, model.state(initial))
    for w in dw[0]:
        w = w if name == "noisy" else np.pad(w, (0, len(x) - len(w)))
        x = x + f(x) * h + g(x) * w + (method == "milstein") * gg(x) * (w**2 - h) / 2
    np.testing.assert_allclose(drive(model, initial, method, h, dw)[0], x, rtol=1e-10)


# With no infection, dS = (Λ − dS) dt + σS dW, which is solved exactly.
INFLOW, DEATH, SIGMA, START = 0.8, 0.9, 0.7, 2.0
LINEAR = ej.MultigroupSIR(
    transmission=0, recovery=0, recruitment=INFLOW, death_s=DEATH, noise_s=SIGMA
)


def exact_moments(t):
    def derivative(t, m):
        return [INFLOW - DEATH * m[0], 2 * INFLOW * m[0] + (SIGMA**2 - 2 * DEATH) * m[1]]

    return integrate.solve_ivp(derivative, (0, t), [START, START**2], rtol=1e-12, atol=1e-14).y[
        :, -1
    ]


@pytest.mark.parametrize(("method", "order"), [("euler", 0.5), ("milstein", 1), ("positive", 1)])
def test_strong_order_against_the_exact_solution(method, order):
    fine = 4096
    dw = increments(400, fine, 3, 1 / fine)
    w = np.pad(dw[..., 0].cumsum(1), ((0, 0), (1, 0)))
    factor = np.exp(SIGMA * w - (DEATH + SIGMA**2 / 2) * np.linspace(0, 1, fine + 1))
    exact = factor[:, -1] * (START + INFLOW * integrate.trapezoid(1 / factor, dx=1 / fine))
    counts = np.array([32, 64, 128, 256])
    errors = [
        np.mean(abs(drive(LINEAR, {"S": START}, method, 1 / n, coarsen(dw, n))[:, 0] - exact))
        for n in counts
    ]
    assert slope(1 / counts, errors) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("milstein", 1), ("positive", 2)])
def test_weak_order_against_the_exact_second_moment(method, order):
    """A step is affine in S, so quadrature over ΔW gives the scheme's moments with no sampling."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    weights, counts, errors = weights / weights.sum(), np.array([16, 32, 64, 128]), []
    for n in counts:
        dw = np.tile(nodes[:, None, None] / np.sqrt(n), 3)
        b, ab = (drive(LINEAR, {"S": s}, method, 1 / n, dw)[:, 0] for s in (0.0, 1.0))
        a, mean, square = ab - b, START, START**2
        for _ in range(n):
            mean, square = (
                weights @ (a * mean + b),
                weights @ (a * a * square + 2 * a * b * mean + b * b),
            )
        errors.append(abs(square - exact_moments(1)[1]))
    assert slope(1 / counts, errors) == pytest.approx(order, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", SYSTEMS)
def test_positive_has_strong_order_one_on_each_system(name):
    model, initial = system(name)
    dw = increments(100, 8192, model.brownian_shape[0], 1 / 8192)
    reference, counts = drive(model, initial, "milstein", 1 / 8192, dw), np.array([16, 32, 64, 128])
    errors = [
        np.mean(abs(drive(model, initial, "positive", 1 / n, coarsen(dw, n)) - reference))
        for n in counts
    ]
    assert slope(1 / counts, errors) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("name", SYSTEMS)
def test_without_noise_matches_scipy_at_second_order(name):
    (model, initial), f = quiet(name), paper_equations(name)[0]
    start = flat(model, model.state(initial))
    exact = integrate.solve_ivp(lambda t, x: f(x), (0, 4), start, rtol=1e-12, atol=1e-14).y[:, -1]
    counts, still = np.array([64, 256]), np.zeros((1, 256, model.brownian_shape[0]))
    errors = [
        abs(drive(model, initial, "positive", 4 / n, still[:, :n])[0] - exact).max() for n in counts
    ]
    assert slope(1 / counts, errors) == pytest.approx(2, abs=0.1)
    assert errors[-1] < 1e-4


@pytest.mark.parametrize("method", ["positive", "milstein", "euler"])
def test_mean_variance_and_law_of_s_without_infection(method):
    paths = 20_000
    run = ej.simulate(LINEAR, {"S": START}, [0, 1, 12], key=KEY, paths=paths, method=method)
    (mean, square), s = exact_moments(1), np.asarray(run["S"])[..., 0]
    assert abs(run.mean("S")[1, 0] - mean) < 4 * run.stderr("S")[1, 0]
    deviations = (s[:, 1] - mean) ** 2
    assert abs(run.sd("S")[1, 0] ** 2 - (square - mean**2)) < 4 * deviations.std() / np.sqrt(paths)
    law = stats.invgamma(1 + 2 * DEATH / SIGMA**2, scale=2 * INFLOW / SIGMA**2)
    assert stats.kstest(s[:, 2], law.cdf).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["seir", "noisy"])
def test_terms_work_in_a_plain_diffeqsolve(name):
    model, initial = system(name)
    brownian = diffrax.VirtualBrownianTree(0, 1, 1e-3, model.brownian_shape, KEY)

    def solve(solver):
        end = diffrax.diffeqsolve(
            model.terms(brownian), solver, 0, 1, 1 / 128, model.state(initial)
        )
        return flat(model, end.ys)

    stock = solve(diffrax.ItoMilstein())
    np.testing.assert_allclose(solve(ej.Milstein()), stock, rtol=1e-10)
    np.testing.assert_allclose(solve(ej.Positive()), stock, rtol=0.03)


def test_any_ito_solver_can_be_passed_and_no_other():
    model, initial = system("di")
    ours, stock = (
        ej.simulate(model, initial, [0, 1], key=KEY, paths=3, dt=0.05, method=method)
        for method in ("milstein", diffrax.ItoMilstein())
    )
    np.testing.assert_allclose(ours["I"], stock["I"], rtol=1e-12)
    assert stock.method == "ItoMilstein"
    with pytest.raises(ej.InputError, match="Itô"):
        ej.simulate(model, initial, [0, 1], key=KEY, method=diffrax.Heun())


class TwoNoises(ej.AbstractModel):
    rate: jax.Array
    vanishing: bool

    compartments = ("S", "I")
    infected = ("I",)

    def flows(self, t, x):
        noise = 0.3 * x["I"] if self.vanishing else 0.3
        return [ej.Flow("S", "I", self.rate * x["I"], noise=noise, infection=True)]

    def compartment_noise(self, t):
        return {"I": 0.4}


def test_milstein_says_when_noises_do_not_commute():
    model = TwoNoises(jnp.array(0.5), True)
    with pytest.warns(ej.EpijaxWarning, match="do not commute"):
        ej.simulate(model, {"S": 0.9, "I": 0.1}, [0, 1], key=KEY, dt=0.01, method="milstein")


def test_milsteins_cross_terms_are_those_of_the_dense_scheme():
    model, dw = TwoNoises(jnp.array(0.5), True), increments(3, 20, 2, 0.05)
    ours, dense = (
        drive(model, {"S": 0.9, "I": 0.1}, m, 0.05, dw) for m in ("milstein", diffrax.ItoMilstein())
    )
    np.testing.assert_allclose(ours, dense, rtol=1e-12)


def test_weakly_typed_parameters_keep_their_precision():
    assert TwoNoises(jnp.array(0.5), True).state({"S": 1})["S"].dtype == jnp.float64


def test_noise_that_crosses_zero_is_reported_and_keeps_the_mean():
    with pytest.warns(ej.EpijaxWarning, match="does not vanish when I is empty"):
        run = ej.simulate(
            TwoNoises(jnp.array(0.0), False),
            {"S": 1, "I": 0.5},
            [0, 1],
            key=KEY,
            paths=4000,
            dt=0.002,
        )
    assert run.failed_paths == 0
    assert abs(run.mean("I")[1, 0] - 0.5) < 4 * run.stderr("I")[1, 0]
