"""`growth_rate`: the top Lyapunov exponent of the infected, linearised about no infection."""

import math
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from epijax._errors import warn
from epijax._results import estimate
from epijax._tracing import detach, has_tracer, is_eager, known, on_host
from epijax.models._model import AbstractModel
from epijax.solve._brownian import check_key
from epijax.solve._ensemble import MAX_PATHS, check_count
from epijax.solve._grid import check_positive
from epijax.solve._meshes import mesh_aware
from epijax.theory._disease_free import Initial
from epijax.thresholds._cautions import cautions
from epijax.thresholds._effort import (
    MOST_STEPS,
    RELATIVE_PRECISION,
    Demand,
    first_effort,
    next_effort,
    shortcomings,
    stderr,
)
from epijax.thresholds._invasion import Invasion, survey
from epijax.thresholds._lyapunov import Effort, Measurement, measure, without_noise

PATHS = 256
Z95 = 1.96
_MOST_ROUNDS = 4

Scalar = Float[Array, ""]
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

    @property
    def without_noise(self) -> Scalar:
        return self.of_mean

    @property
    def interval(self) -> tuple[Scalar, Scalar]:
        """The 95% interval."""
        return self.value - Z95 * self.stderr, self.value + Z95 * self.stderr

    @property
    def verdict(self) -> Verdict:
        return verdict(*self.interval)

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
    return bool(abs(rate.of_fraction - rate.value) > rate.stderr / 2 + 1e-6 * abs(rate.value))


def tune(
    invasion: Invasion, demand: Demand, key: PRNGKeyArray, paths: int
) -> tuple[Effort, PRNGKeyArray, Measurement | None]:
    """The effort that meets `demand` and the key to spend it on; and its result, if that was run.

    Each round has noise of its own, so that choosing when to stop does not bias the last.
    """
    effort = first_effort(invasion, demand)
    if demand.dt is not None and demand.duration is not None:
        return effort, key, None
    found = measure(invasion.walker, effort, jax.random.fold_in(key, 0), paths)
    return improve(invasion, demand, key, paths, effort, found)


def improve(
    invasion: Invasion,
    demand: Demand,
    key: PRNGKeyArray,
    paths: int,
    effort: Effort,
    found: Measurement,
) -> tuple[Effort, PRNGKeyArray, Measurement | None]:
    """`tune`, from a pilot that has been run."""
    for attempt in range(1, _MOST_ROUNDS + 1):
        effort = next_effort(invasion, demand, effort, found)
        if not is_eager(found):
            return effort, key, None
        if attempt > 1:
            key = jax.random.fold_in(key, attempt)
        found = measure(invasion.walker, effort, key, paths)
        faults = shortcomings(invasion, demand, effort, found).values()
        hopeless = effort.half >= MOST_STEPS / 4 or not np.isfinite(found.sampling)
        if hopeless or not any(faults):
            break
    return effort, key, found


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
) -> GrowthRate:
    """The almost-sure growth rate of a rare infection, with its standard error.

    Args:
        initial: needed only for a closed population, to say how many are susceptible.
        precision: the standard error to aim for. By default a thousandth of the model's own rates.
        dt, duration: the step and the length of each path. By default a pilot run chooses them.
            Giving both as numbers skips it, and makes derivatives under `jit` much quicker.
    """
    check_key(key)
    paths = check_count("paths", paths, MAX_PATHS, least=32)
    asked: dict[str, Any] = {"precision": precision, "dt": dt, "duration": duration}
    asked = {name: x if x is None else check_positive(name, x) for name, x in asked.items()}
    invasion = survey(model, initial)
    fixed, zero = detach(invasion), jnp.asarray(np.zeros((), invasion.pace.dtype))
    for caution in cautions(model, fixed.cautions):
        warn(caution)
    if known(fixed.unstable) is None:  # a traced call cannot decide to follow them without noise
        invasion = invasion._replace(of_mean=jnp.where(fixed.unstable, jnp.nan, invasion.of_mean))
    if not invasion.is_random:
        fraction = invasion.of_mean - invasion.dilution
        exact = Measurement(invasion.of_mean[None], zero, zero, zero, fraction, zero)
        faults = [~jnp.isfinite(detach(invasion.of_mean))]
        return _result(
            invasion,
            invasion.of_mean,
            exact,
            stderr(fixed, exact),
            faults,
            Effort(zero, zero, zero),
        )

    if precision is None:
        asked["precision"] = RELATIVE_PRECISION * on_host(fixed.scale)[1]
    demand = Demand(**asked)
    effort, key, found = tune(fixed, demand, key, paths)
    if found is None or has_tracer(invasion):
        found = measure(invasion.walker, effort, key, paths)
    of_mean = invasion.of_mean
    if invasion.period or known(fixed.unstable):  # Floquet's exponent
        noisy = invasion.walker.structure.channels
        of_mean = (
            measure(without_noise(invasion.walker), effort, key, 2) if noisy else found
        ).value
    faults = shortcomings(fixed, demand, effort, detach(found))
    for text in (text for text, fault in faults.items() if known(fault)):
        warn(f"The growth rate is in doubt, because {text}.")
    return _result(invasion, of_mean, found, stderr(fixed, found), list(faults.values()), effort)


@eqx.filter_jit
def _result(
    invasion: Invasion,
    of_mean: Scalar,
    found: Measurement,
    error: Scalar,
    faults: list,
    effort: Effort,
) -> GrowthRate:
    return GrowthRate(
        value=found.value,
        stderr=jnp.asarray(error, of_mean.dtype),
        of_mean=of_mean,
        closed=invasion.closed,
        converged=~jnp.stack(faults).any(),
        dt=effort.dt,
        duration=effort.dt * (2 * effort.half).astype(of_mean.dtype),
        step_bias=found.step_bias,
        of_fraction=jnp.where(
            invasion.one_total,
            found.fraction,
            jnp.where(invasion.wanders, jnp.nan, found.value - invasion.dilution),
        ),
        of_fraction_stderr=jnp.sqrt(
            jnp.maximum(error**2 - found.sampling**2, 0) + found.fraction_sampling**2
        ).astype(of_mean.dtype),
    )
