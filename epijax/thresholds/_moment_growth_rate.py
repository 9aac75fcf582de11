"""`moment_growth_rate`: Λ(p) = lim (1/t) log E |x(t)|ᵖ for the infected, linearised about no infection.

It is the moment Lyapunov exponent (Arnold 1984). Runs of `lyapunov/_cloning.py` at two or three steps are
extrapolated to step 0, and each round is sized from the last. The standard error is

    √(sampling² + (h² term/4)² + (Var(log Z)/4T)² + (2 trend)²).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray

from epijax.core._checks import check_positive, shaped
from epijax.core._errors import InputError, listing, warn
from epijax.core._estimates import Estimate
from epijax.core._progress import progress
from epijax.core._tracing import is_eager, safe_divide
from epijax.models._model import AbstractModel
from epijax.models._state import LATENT, State
from epijax.models.latent._processes import diffusions
from epijax.runtime._xla import jit_unoptimised
from epijax.solve.engine._coupling import extrapolated, level_parts, second_order_term
from epijax.solve.random._threefry import check_key, fold_in
from epijax.theory._disease_free import Initial
from epijax.thresholds._growth_rate import growth_rate
from epijax.thresholds.lyapunov._cautions import cautions
from epijax.thresholds.lyapunov._cloning import POPULATIONS, STRETCH, CloningKernel, log_growths
from epijax.thresholds.lyapunov._linearised_system import LinearisedSystem, linearise
from epijax.thresholds.lyapunov._lyapunov_exponent import SIGNIFICANT
from epijax.thresholds.lyapunov._relaxation import jump_variances

LARGEST_ORDER = 20
_RELATIVE_PRECISION = 2e-3  # of the model's own rates, times p, by default
_FIRST_STEP = 0.4  # of the fastest time scale, over p
_RELAXATIONS = 4  # in the burn-in
_FIRST_PATHS, _MOST_PATHS = 256, 16_384
_MOST_WORK = 4 * 10**9  # entries times steps in a round: about half a minute
_MOST_ROUNDS = 6
_FAR = 1e3  # times an entry's usual size, where the slope of the growth in it is read


class _Size(NamedTuple):
    dt: float
    burn: int  # stretches
    half: int
    paths: int


class _Round(NamedTuple):
    value: float
    sampling: float
    step_bias: float
    size_bias: float
    trend: float

    @property
    def stderr(self) -> float:
        return math.hypot(self.sampling, self.step_bias / 4, self.size_bias / 2, 2 * self.trend)


def _beyond_chance(by_population: np.ndarray, errors: float) -> float:
    error = by_population.std(ddof=1) / math.sqrt(len(by_population))
    return max(abs(float(by_population.mean())) - errors * float(error), 0)


def _measure(kernel: CloningKernel, size: _Size, key: PRNGKeyArray) -> _Round:
    span, halves, biases = size.half * STRETCH * size.dt, [], []
    for parts in level_parts(kernel.structure):
        count = parts * (size.burn + 2 * size.half)
        gains = log_growths(kernel, size.dt / parts, count, size.paths, fold_in(key, parts))
        both = gains[:, parts * size.burn :].reshape(POPULATIONS, 2, -1).sum(-1)
        biases.append(both.var(0, ddof=1).mean() / (2 * span))
        halves.append(both / span + biases[-1])
    by_level = np.stack(halves, -1)
    limits = extrapolated(by_level)
    return _Round(
        float(limits.mean()),
        float(limits.mean(1).std(ddof=1)) / math.sqrt(POPULATIONS),
        _beyond_chance(second_order_term(by_level).mean(1), 1),
        float(biases[-1]),
        _beyond_chance(limits[:, 1] - limits[:, 0], SIGNIFICANT),
    )


def _sized(system: LinearisedSystem, dt: float, duration: float, paths: int) -> _Size:
    """With whole cycles in each half."""
    period, unit = system.period or system.kernel.cycle, 1
    if period is not None:
        steps = 2 ** max(math.ceil(math.log2(float(period) / dt) - 1e-6), 1)
        dt, unit = float(period) / steps, max(steps // STRETCH, 1)
    burn_in = max(_RELAXATIONS * float(system.relaxation_time), duration / 4)
    burn, half = (
        unit * math.ceil(max(x / (dt * STRETCH * unit), 0.5) - 1e-6)
        for x in (burn_in, duration / 2)
    )
    return _Size(dt, burn, half, paths)


def _next_size(system: LinearisedSystem, size: _Size, found: _Round, precision: float) -> _Size:
    dt = size.dt / float(np.clip(math.sqrt(found.step_bias / (0.8 * precision)), 1, 8))
    more = (found.sampling / (0.7 * precision)) ** 2
    # More paths lower both the sampling error and the bias, so they come before length.
    wanted = size.paths * max(min(more, 4), found.size_bias / (0.6 * precision), 1)
    paths = min(
        _FIRST_PATHS * 4 ** math.ceil(math.log(wanted / _FIRST_PATHS, 4) - 1e-6), _MOST_PATHS
    )
    longer = max(more * size.paths / paths, 4 if found.trend else 1)
    return _sized(system, dt, 2 * size.half * STRETCH * size.dt * longer, paths)


def _within_reach(system: LinearisedSystem, size: _Size) -> _Size:
    structure = system.kernel.structure
    each = POPULATIONS * STRETCH * sum(level_parts(structure)) * structure.entries
    while each * size.paths * (size.burn + 2 * size.half) > _MOST_WORK:
        shorter = _sized(system, size.dt, size.half * STRETCH * size.dt, size.paths)
        if shorter.half == size.half and size.paths <= _FIRST_PATHS:
            break
        size = shorter if shorter.half < size.half else size._replace(paths=size.paths // 4)
    return size


@jit_unoptimised
def _unbounded(kernel: CloningKernel) -> dict[str, Array]:
    """For each quantity with a tail heavier than a normal one, whether the growth rises with it for ever."""
    linear, y, t = kernel.stepper.dynamics, kernel.initial, jnp.zeros_like(kernel.order)

    def rises(states: list[State]) -> Array:
        def growth(y: State) -> Array:
            given = linear.given(y)
            loads = jax.grad(lambda dw: kernel.linear.size(given.diffusion_product(t, y, dw), y))
            variance = jnp.sum(loads(jnp.zeros(linear.structure.width, t.dtype)) ** 2)
            size = kernel.linear.size(y, y)
            drift = kernel.linear.size(given.drift(t, y), y) / size
            return kernel.order * (drift + (kernel.order - 1) * variance / size**2 / 2)

        near, far, farther = map(growth, states)
        return (far - near > 1e-3 * abs(near)) & (farther - far > 2 * (far - near))

    found = {}
    for name in (name for name in y if name not in linear.structure.infected):
        far = y | {name: _FAR * y[name]}
        alone = [e for e in linear.structure.effects if e.flow < 0 and name in e.edge.ends]
        spread = [safe_divide(e.amplitude(linear.at(t, far)), far[name]) for e in alone]
        wanders = jnp.any(ravel_pytree([spread, jump_variances(linear, t, y)[name]])[0] != 0)
        found[name] = wanders & rises([y | {name: k * y[name]} for k in (1, _FAR, _FAR**2)])
    for name, layer in diffusions(linear.model).items():
        if layer.kind == "log_ou":
            ones = jnp.ones(dict(linear.structure.latents)[name], t.dtype)
            states = [y | {LATENT + name: k * math.log(_FAR) * ones} for k in range(3)]
            found[name] = jnp.any(layer.volatility > 0) & rises(states)
    return found


def moment_growth_rate(
    model: AbstractModel,
    initial: Initial = None,
    *,
    key: PRNGKeyArray,
    p: float = 2,
    precision: float | None = None,
) -> Estimate:
    """The rate at which the p-th moment of a rare infection grows, with its standard error.

    Below 0 the disease-free state is exponentially stable in the p-th moment: in mean square if p is 2.

    Args:
        initial: needed only for a closed population.
        precision: the standard error to aim for. By default p/500 of the model's own rates.

    Returns:
        Its `value` and `stderr`.

    Examples:
        >>> import jax, epijax as ej
        >>> model = ej.NoisyTransmissionSIR(transmission=0.9, recovery=0.1, turnover=0.2, noise=0.5)
        >>> print(f"{ej.moment_growth_rate(model, key=jax.random.key(0)).value:.2f}")  # 2·0.6 + 0.5²
        1.45
    """
    check_key(key)
    if not is_eager((model, initial, key, p)):
        raise InputError("The growth rate of a moment cannot be found under a JAX transformation.")
    order = float(shaped("p", p, (), signed=True))
    if not 0 < abs(order) <= LARGEST_ORDER:
        raise InputError(
            f"p must be within ±{LARGEST_ORDER}, and not 0. As p nears 0, this rate over p tends to the "
            "almost-sure growth rate."
        )
    precision = None if precision is None else float(check_positive("precision", precision))
    system = linearise(model, initial)
    if not system.kernel.structure.is_random:
        rate = growth_rate(model, initial, key=key, precision=precision and precision / abs(order))
        return Estimate(order * float(rate.value), abs(order) * float(rate.stderr))
    kernel = CloningKernel(system.kernel, jnp.asarray(np.asarray(order, system.scale.dtype)))
    for caution in cautions(model, system.cautions):
        warn(caution)
    unbounded = [name for name, flag in _unbounded(kernel).items() if flag]
    aim = precision or _RELATIVE_PRECISION * abs(order) * float(system.scale)
    dt = _FIRST_STEP / float(system.fastest_rate) / max(abs(order) / 2, 1)
    size = _sized(system, dt, 2 * _RELAXATIONS * float(system.relaxation_time), _FIRST_PATHS)
    with progress("Growth rate of a moment", None):
        found = _measure(kernel, size, key)
        for attempt in range(1, _MOST_ROUNDS):
            if unbounded or not found.stderr > aim:
                break
            if size == (size := _within_reach(system, _next_size(system, size, found, aim))):
                break
            found = _measure(kernel, size, fold_in(key, 8 + attempt))
    if unbounded:
        warn(
            f"Strictly this moment grows faster than any exponential, because the growth rises without "
            f"limit with {listing(unbounded)}, whose tail is heavier than a normal one. The figure leaves "
            "out excursions that are too rare to be drawn. For stability as papers state it, set that "
            "noise to 0."
        )
    elif not found.stderr <= 2 * aim:
        warn(
            "The growth rate of this moment rests on paths so rare that the limit on work left its "
            "standard error above the precision. Trust it only roughly, or take a smaller p."
        )
    rounding = 8 * float(np.finfo(system.scale.dtype).eps) * abs(order) / size.dt
    return Estimate(found.value, math.hypot(found.stderr, rounding))
