"""`growth_rate`: the top Lyapunov exponent of the infected, linearised about no infection."""

import dataclasses
import math
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from epijax.core._checks import check_count, check_positive
from epijax.core._errors import warn
from epijax.core._estimates import Z95, estimate
from epijax.core._tracing import concrete_or_none, detach, has_tracer, is_eager
from epijax.core._types import Scalar
from epijax.models._model import AbstractModel
from epijax.runtime._meshes import mesh_aware
from epijax.runtime._xla import jit_unoptimised
from epijax.solve.engine._choice import is_fused, kernel_name
from epijax.solve.engine._ensemble import MAX_PATHS
from epijax.solve.random._generators import check_generator
from epijax.solve.random._threefry import check_key
from epijax.solve.schemes._stepper import Stepper
from epijax.theory._disease_free import Initial
from epijax.thresholds.lyapunov._adaptive_runs import PATHS, estimate_growth
from epijax.thresholds.lyapunov._cautions import cautions
from epijax.thresholds.lyapunov._linearised_system import LinearisedSystem, linearise
from epijax.thresholds.lyapunov._lyapunov_exponent import Measurement, RunLength, measure
from epijax.thresholds.lyapunov._run_length import (
    AccuracyTarget,
)

_FEWEST_PATHS = 32  # below which their standard error is itself too uncertain

Verdict = Literal["extinction", "persistence", "undecided"]


def verdict(low: Any, high: Any) -> Verdict:
    return "extinction" if high < 0 else "persistence" if low > 0 else "undecided"


class GrowthRate(eqx.Module):
    """Below 0 a rare infection dies out almost surely; above 0 it invades.

    `value` is for the number infected, and `of_fraction` for their fraction of the population, which
    differs if that grows, shrinks or wanders. It is NaN if several totals wander apart.
    `without_noise`, also called `of_mean`, is the rate with all noise off, and can have the other
    sign. `closed` tells that they were taken at the initial population. `dt`, `duration` and
    `step_bias` describe the run, and are 0 if there is no noise and none was needed.
    """

    value: Scalar
    stderr: Scalar
    of_mean: Scalar
    closed: Bool[Array, ""]
    converged: Bool[Array, ""]
    dt: Scalar
    duration: Scalar
    step_bias: Scalar
    of_fraction: Scalar = math.nan  # pyright: ignore[reportAssignmentType]
    of_fraction_stderr: Scalar = math.nan  # pyright: ignore[reportAssignmentType]
    kernel: str = eqx.field(static=True, default="xla")

    @property
    def without_noise(self) -> Scalar:
        return self.of_mean

    @property
    def interval(self) -> tuple[Scalar, Scalar]:
        """The 95% interval."""
        return self.value - Z95 * self.stderr, self.value + Z95 * self.stderr

    @property
    def verdict(self) -> Verdict:
        value, stderr = jax.device_get((self.value, self.stderr))
        return verdict(value - Z95 * stderr, value + Z95 * stderr)

    def __repr__(self) -> str:
        if has_tracer(self) or self.value.ndim:
            return f"GrowthRate(value={self.value}, stderr={self.stderr})"
        closed = ", at the initial susceptibles" if self.closed else ""
        fraction = f"of the fraction {estimate(self.of_fraction, self.of_fraction_stderr)}; "
        fraction *= fraction_differs(self)
        return (
            f"GrowthRate({estimate(self.value, self.stderr)}: {self.verdict}{closed}; "
            f"{fraction}without noise {self.of_mean:.4g})"
        )


def fraction_differs(rate: GrowthRate) -> bool:
    """By enough to be worth giving beside the rate itself."""
    rate = jax.device_get(rate)
    return bool(abs(rate.of_fraction - rate.value) > rate.stderr / 2 + 1e-6 * abs(rate.value))


@mesh_aware
def growth_rate(
    model: AbstractModel,
    initial: Initial = None,
    *,
    key: PRNGKeyArray,
    precision: ArrayLike | None = None,
    dt: ArrayLike | None = None,
    duration: ArrayLike | None = None,
    paths: int = PATHS,
    generator: str = "threefry",
) -> GrowthRate:
    """The almost-sure growth rate of a rare infection, with its standard error.

    Args:
        initial: needed only for a closed population, to say how many are susceptible.
        precision: the standard error to aim for. By default a thousandth of the model's own rates.
        dt, duration: the step and the length of each path. By default a pilot run chooses them.
            Giving both as numbers skips it, and makes derivatives under `jit` much quicker.
        generator: "threefry", or "fast" for cheaper random numbers, which give other paths.

    Returns:
        A `GrowthRate`, with its `value`, `stderr` and `verdict`.

    Examples:
        >>> import jax, epijax as ej
        >>> model = ej.NoisyTransmissionSIR(transmission=0.9, recovery=0.1, turnover=0.2, noise=0.5)
        >>> rate = ej.growth_rate(model, key=jax.random.key(0))
        >>> print(f"{rate.value:.3f}", rate.verdict)  # 0.9 − 0.1 − 0.2 − 0.5²/2
        0.475 persistence
    """
    check_key(key)
    paths = check_count("paths", paths, MAX_PATHS, least=_FEWEST_PATHS)
    asked: dict[str, Any] = {"precision": precision, "dt": dt, "duration": duration}
    asked = {name: x if x is None else check_positive(name, x) for name, x in asked.items()}
    system = linearise(model, initial)
    stepper = dataclasses.replace(system.kernel.stepper, generator=check_generator(generator))
    system = system._replace(kernel=dataclasses.replace(system.kernel, stepper=stepper))
    fixed = detach(system)
    fused = system.is_random and is_fused(fixed.kernel, not is_eager(system))
    for caution in cautions(model, fixed.cautions):
        warn(caution)
    if concrete_or_none(fixed.unstable) is None:  # a traced call cannot decide to follow them
        system = system._replace(of_mean=jnp.where(fixed.unstable, jnp.nan, system.of_mean))
    growth, of_mean = estimate_growth(system, key, AccuracyTarget(**asked), paths), system.of_mean
    if system.cycles or concrete_or_none(fixed.unstable):  # Floquet's exponent
        stepper = Stepper(stepper.dynamics.without_noise(), stepper.solver)
        still, noisy = (
            dataclasses.replace(system.kernel, stepper=stepper),
            system.kernel.draws.width,
        )
        of_mean = (measure(still, growth.length, key, 2) if noisy else growth.found).value
    for shortcoming, flag in growth.flags.items():
        if system.is_random and concrete_or_none(flag):
            warn("The growth rate is in doubt, because {}: {}.".format(*shortcoming.value))
    return _result(
        system, of_mean, *growth[:2], list(growth.flags.values()), growth.length, kernel_name(fused)
    )


@jit_unoptimised
def _result(
    system: LinearisedSystem,
    of_mean: Scalar,
    found: Measurement,
    error: Scalar,
    faults: list,
    length: RunLength,
    kernel: str,
) -> GrowthRate:
    return GrowthRate(
        value=found.value,
        stderr=jnp.asarray(error, of_mean.dtype),
        of_mean=of_mean,
        closed=system.closed,
        converged=~jnp.stack(faults).any(),
        dt=length.dt,
        duration=length.dt * (2 * length.half).astype(of_mean.dtype),
        step_bias=found.step_bias,
        of_fraction=jnp.where(
            system.one_total,
            found.fraction,
            jnp.where(system.wanders, jnp.nan, found.value - system.dilution),
        ),
        of_fraction_stderr=jnp.sqrt(
            jnp.maximum(error**2 - found.sampling**2, 0) + found.fraction_sampling**2
        ).astype(of_mean.dtype),
        kernel=kernel,
    )
