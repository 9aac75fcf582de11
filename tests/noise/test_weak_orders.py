"""Each kind's weak order, against an exact solution.

For Brownian noise, one step's error is found by Gauss–Hermite quadrature, and its order is one more.
The other kinds are simulated, with steps so long that the error stands out from the noise.
"""

import warnings

import numpy as np
import pytest
from scipy import integrate, linalg

import epijax as ej
from tests.cases import KEY, drive, slope
from tests.noise.models import decay, generator, switching_decay
from tests.structures import scenario

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(14)
STEPS = np.array([0.02, 0.01, 0.005])


def one_step_errors(case, method, function, exact):
    width = case.model.brownian_shape[0]
    z = np.stack(np.meshgrid(*[NODES] * width), -1).reshape(-1, 1, width)
    weights = np.prod(np.meshgrid(*[WEIGHTS / WEIGHTS.sum()] * width), 0).ravel()
    ends = (np.asarray(drive(case.model, case.initial, method, h, z * np.sqrt(h))) for h in STEPS)
    return [
        np.abs(np.tensordot(weights, function(x), 1) - exact(h)).max()
        for x, h in zip(ends, STEPS, strict=True)
    ]


@pytest.mark.parametrize(
    ("method", "on_flows", "rho", "calculus", "order"),
    [
        ("positive", False, 0.6, "ito", 2),
        ("positive", False, -1, "stratonovich", 2),
        ("positive", True, 0.6, "ito", 1),
        ("positive", True, 0, "stratonovich", 1),
        ("milstein", True, 0.6, "ito", 1),
        ("milstein", True, 0.6, "stratonovich", 1),
        ("euler", True, 0.6, "stratonovich", 1),
    ],
)
def test_shared_and_correlated_motions(method, on_flows, rho, calculus, order):
    """The system is linear, so its first two moments are those of a matrix exponential."""
    flows, drift = ["X>Y 1", "Y>X 2"], np.array([[-1, 2], [1, -2]])
    noise, w, b = "X = {W = 0.5, B = 0.3}, Y = {W = -0.4}", np.diag([0.5, -0.4]), np.diag([0.3, 0])
    if on_flows:
        flows, noise = ["X>Y 1~{W = 0.5}", "Y>X 2~{W = 0.2, B = 0.4}"], "Y = {B = 0.3}"
        w, b = np.array([[-0.5, 0.2], [0.5, -0.2]]), np.array([[0, 0.4], [0, -0.1]])
    extra = f"""brownian = ["W", "B"]
    correlation = {{"W,B" = {rho}}}
    calculus = "{calculus}"
    noise = {{{noise}}}"""
    case = scenario("XY", "X", flows, {}, {"X": 1, "Y": 2}, extra)
    independent = [w + rho * b, np.sqrt(1 - rho**2) * b]
    drift = drift + (calculus == "stratonovich") * sum(m @ m for m in independent) / 2
    second = (
        np.kron(drift, np.eye(2))
        + np.kron(np.eye(2), drift)
        + sum(np.kron(m, m) for m in independent)
    )
    errors = one_step_errors(
        case,
        method,
        lambda x: np.c_[x, (x[:, :, None] * x[:, None]).reshape(-1, 4)],
        lambda h: linalg.expm(h * linalg.block_diag(drift, second)) @ [1, 2, 1, 2, 2, 4],
    )
    assert abs(slope(STEPS, errors) - 1 - order) < 0.15


@pytest.mark.parametrize("method", ["positive", "milstein"])
def test_noise_that_depends_on_the_state(method):
    """For dX = X² dW, 1/X is a Bessel process of dimension 3, so E X⁻⁴ = 1 + 10t + 15t²."""
    case = decay(0, 'noise = {X = "X"}')
    errors = one_step_errors(case, method, lambda x: x**-4, lambda h: 1 + 10 * h + 15 * h**2)
    assert abs(slope(STEPS, errors) - 2) < 0.2


@pytest.mark.parametrize("motions", ["brownian", "brownian_by_group"])
def test_a_motion_across_groups(motions):
    """dX = (M X) ∘ dW has the mean exp(D t) X, with D = M²/2 or, by group, diag(M) M/2."""
    m, extra = np.array([[0.3, 0.5], [0.2, 0.6]]), f'{motions} = ["W"]\ncalculus = "stratonovich"'
    case = scenario("X", "X", ['>X 0~{W = "M @ X"}'], {"M": m.tolist()}, {"X": [1, 2]}, extra)
    drift = (m if motions == "brownian" else np.diag(np.diag(m))) @ m / 2
    errors = one_step_errors(
        case, "positive", lambda x: x, lambda h: linalg.expm(h * drift) @ [1, 2]
    )
    assert abs(slope(STEPS, errors) - 2) < 0.15


def order_of_means(case, name, exact, steps, paths):
    """From the errors at time 2, and its standard error."""
    errors, variance = [], 0
    for dt in steps:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "A step of .* is long")
            run = ej.simulate(
                case.model, case.initial, [0, 2], key=KEY, paths=paths, dt=dt, keep="summary"
            )
        errors.append(run.mean(name)[-1, 0] - exact)
        variance += (run.stderr(name)[-1, 0] / errors[-1]) ** 2
    return np.log2(errors[0] / errors[1]), np.sqrt(variance) / np.log(2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ou", "log_ou", "walk", "switching", "jumps"])
def test_random_parameters_and_jumps(kind):
    if kind == "switching":  # by Feynman and Kac
        case, q = switching_decay(((0, 0.5), (1.0, 0)), (0.1, 1.2)), generator([[0, 0.5], [1.0, 0]])
        exact = np.array([2, 1]) / 3 @ linalg.expm(2 * (q - np.diag([0.1, 1.2]))).sum(1)
    elif kind == "jumps":  # X' = 1, and X jumps to a fifth at the rate 1
        case = decay(1, "jumps = [{rate = 1, sizes = {X = -0.8}}]", [">X k"])
        exact = 1.25 - 0.25 * np.exp(-1.6)
    else:  # X' = k², for k about 1
        theta, process = 0.5 * (kind != "walk"), kind.replace("walk", "log_ou")
        table = f"{{{process} = {{reversion = {theta}, volatility = 0.4, initial = 1}}}}"
        case = decay(table, flows=[">X k**2"])

        def square(t):
            mean, variance = np.exp(-theta * t), 0.16 * (-np.expm1(-t) if theta else t)
            return (1 + mean) ** 2 + variance if kind == "ou" else np.exp(2 * mean + 2 * variance)

        exact = 1 + integrate.quad(square, 0, 2)[0]
    order, error = order_of_means(
        case,
        "X",
        exact,
        (2, 1) if kind == "walk" else (1, 0.5),
        2 * 10**7 if kind == "walk" else 2 * 10**6,
    )
    assert abs(order - 2) < 0.2 + 3 * error < 0.8


@pytest.mark.parametrize("first", [0.5, 0.37])
def test_pulses_and_flows_between_groups(first):
    m, shares = np.array([[0, 0.4, 0.1], [0.9, 0, 0], [0.2, 0.7, 0]]), np.eye(3, k=-1) * 0.6
    flows = ["X>Y 0.5", "X>X @M", "Y>X @0.5*M"]
    pulses = f"""pulses = [{{from = "X", to = "X", between = "P", every = 1, first = {first}}},
    {{from = "X", to = "Y", share = 0.5, times = [{first}]}}]"""
    case = scenario(
        "XY", "X", flows, {"M": m.tolist(), "P": shares.tolist()}, {"X": [1, 2, 3]}, pulses
    )
    q, eye, out = generator(m.T).T, np.eye(3), np.diag(m.sum(0))
    drift = np.block([[q - eye / 2, m / 2], [eye / 2, -out / 2]])
    up = linalg.block_diag(eye + generator(shares.T).T, eye)
    exact = linalg.expm(first * drift) @ [1, 2, 3, 0, 0, 0]
    exact = up @ linalg.expm(drift) @ np.kron([[0.5, 0], [0.5, 1]], eye) @ up @ exact
    exact = linalg.expm((1 - first) * drift) @ exact

    def error(dt):
        run = ej.simulate(case.model, case.initial, [0, 2], key=KEY, dt=dt)
        return np.abs(np.r_[run["X"][0, -1], run["Y"][0, -1]] - exact).max()

    steps = [0.025, 0.0125, 0.00625]
    errors = list(map(error, steps))
    assert abs(slope(steps, errors) - 2) < 0.15 and errors[-1] < 1e-6
