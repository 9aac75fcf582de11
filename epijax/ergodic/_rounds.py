"""Choosing the step, the burn-in and the length of a run. The rules are our own.

Pilots, each four times as long as the last, measure for as long as they burn in, until one has settled
(`_diagnostics.py`). The whole of that pilot is then the burn-in of the run itself, whose length and
step bring the sampling error and the term in h² within the precision. Each round has noise of its own,
so choosing when to stop does not bias the last.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray

from epijax.core._errors import InputError
from epijax.core._tracing import safe_divide
from epijax.ergodic._diagnostics import SPREAD, Findings, examine, tail_indices
from epijax.ergodic._kernel import StationaryKernel
from epijax.ergodic._samples import Length, Samples, sample
from epijax.ergodic._starts import Starts
from epijax.models._dynamics import Dynamics
from epijax.models._state import State
from epijax.runtime._xla import jit_unoptimised
from epijax.solve._default_step import fastest_rate, round_step
from epijax.solve.engine._coupling import level_parts
from epijax.solve.engine._grid import MAX_STEPS
from epijax.solve.random._threefry import fold_in
from epijax.theory._balance import Balance, Marks, Points, by_compartment
from epijax.theory._conservation import gains_and_losses

_STEP = 0.3  # of the fastest time scale, for the coarsest level
_FIRST_STEPS = 512  # in a first pilot's burn-in
_LENGTHENING = 4
_MOST_ROWS, _FEWEST_ROWS, _MOST_VALUES = 256, 16, 2 * 10**7  # samples on a path, and in all
_MOST_SAMPLES_OF_PHASES = 768
_BIAS_AIM, _SAMPLING_AIM = 0.6, 0.85  # of the precision, so that the next run is likely to pass
_MOST_SHORTENING = 8  # of the step in one round
_MOST_RUNS = 4  # after the pilots
_PROBES = 8  # states and times at which the fastest rate is read
_PILOT_SHARE = 0.5  # of the limit on work
_LEAST_PATHS = 64  # that a step costs as much as, however few there are
_STEPS_TO_A_CYCLE = 24


class Request(NamedTuple):
    """Whatever is None is ours to choose. `work` limits the entries times the steps of one round."""

    precision: float
    dt: float | None
    burn_in: float | None
    duration: float | None
    paths: int
    phases: int
    work: float


class Clock(NamedTuple):
    """From `begin` on nothing changes in time, but for a cycle that steps up to `resolution` can see."""

    begin: float
    period: float | None
    resolution: float


class Round(NamedTuple):
    length: Length
    samples: Samples  # of the paths that did not fail
    failed: int
    fused: bool
    findings: Findings


@jit_unoptimised
def _fastest(dynamics: Dynamics, times: Any, states: State) -> Array:
    def rate(t: Array, y: State) -> Array:
        # Flows that nearly cancel, as they do near the threshold, are each stepped with an error.
        losses = gains_and_losses(dynamics.flows(t, y), y)[1]
        return jnp.maximum(
            fastest_rate(dynamics, t, y), safe_divide(losses, ravel_pytree(y)[0]).max()
        )

    return jax.vmap(rate)(times, states)


def fit_length(
    clock: Clock, request: Request, entries: int, dt: float, burn_in: float, duration: float
) -> Length:
    """At least these times, unless the request fixes them, in whole steps and whole cycles."""
    dt, burn_in, duration = (
        request.dt or dt,
        request.burn_in or burn_in,
        request.duration or duration,
    )
    room, stride = _MOST_VALUES // (request.paths * entries * 6), 1
    if clock.period is None:
        rows = int(np.clip(room, _FEWEST_ROWS, _MOST_ROWS)) // 2 * 2
        burn, spacing = (math.ceil(x / dt - 1e-6) for x in (burn_in, duration / rows))
    else:
        phases = request.phases
        rows = 2 * phases * max(min(room, _MOST_SAMPLES_OF_PHASES) // (2 * phases), 1)
        each = math.ceil(max(clock.period / dt, _STEPS_TO_A_CYCLE) / phases - 1e-6)
        dt, burn = (
            clock.period / (phases * each),
            phases * each * math.ceil(burn_in / clock.period - 1e-6),
        )
        # So many phases apart, with no factor in common with their number, samples fall on each in turn.
        least = max(math.ceil(duration / rows / (each * dt) - 1e-6), 1)
        stride = next(n for n in itertools.count(least) if math.gcd(n, phases) == 1)
        spacing = each * stride
    length = Length(clock.begin, float(dt), max(burn, 1), max(spacing, 1), rows, stride)
    if length.steps > MAX_STEPS:
        raise InputError(
            f"A step of {dt:g} over a time of {length.steps * dt:.3g} makes {length.steps:.3g} steps; the "
            f"limit is {MAX_STEPS:.0e}. Take a longer step or a shorter run."
        )
    return length


@dataclasses.dataclass
class Rounds:
    kernel: StationaryKernel
    balance: Balance
    starts: Starts
    clock: Clock
    request: Request
    key: PRNGKeyArray
    count: int = 0

    def _step_at(self, points: Points) -> float:
        if self.request.dt:
            return self.request.dt
        dynamics, dtype = self.kernel.stepper.dynamics, self.kernel.burnt_in.dtype
        points = points[np.linspace(0, len(points) - 1, _PROBES).astype(int)].astype(dtype)
        times = self.clock.begin + (self.clock.period or 0) * (np.arange(_PROBES) + 0.37) / _PROBES
        states = by_compartment(points, dynamics.structure.sizes)
        rates = np.asarray(_fastest(dynamics, times.astype(dtype), states))
        if not np.isfinite(rates).any():
            raise InputError(
                "No step can be chosen, because the model's rates or their slopes are not finite. Look "
                "for a division by an empty compartment, or give dt."
            )
        fastest = np.max(rates[np.isfinite(rates)])
        return float(round_step(min(_STEP / fastest if fastest else 1.0, self.clock.resolution)))

    def _fitted(self, dt: float, burn_in: float, duration: float) -> Length:
        return fit_length(self.clock, self.request, len(self.balance.start), dt, burn_in, duration)

    @property
    def _affordable(self) -> float:
        """The steps in one round."""
        structure = self.kernel.structure
        each = structure.entries * sum(level_parts(structure)) * (2 if structure.pulses else 1)
        return self.request.work / (each * max(self.request.paths, _LEAST_PATHS))

    def _run(self, length: Length) -> Round | None:
        """None if too few paths stay finite."""
        self.count += 1
        phases = self.request.phases if self.clock.period else 1
        key = fold_in(self.key, self.count)
        samples, failed, fused = sample(self.kernel, length, key, self.request.paths, phases)
        if np.sum(~failed) < max(len(failed) / 2, 2):
            return None
        samples = samples.only(~np.asarray(failed))
        with np.errstate(all="ignore"):
            findings = examine(
                samples, self.starts.sizes, self.balance.counters, self.request.precision
            )
        return Round(length, samples, int(np.sum(failed)), fused, findings)

    def pilots(self, is_hopeless: Callable[[Round], bool]) -> Round | None:
        """The first that has settled, or after which a longer one `is_hopeless`; or else the last."""
        dt, last = self._step_at(self.starts.points[:2]), None
        length = self._fitted(dt, _FIRST_STEPS * dt, _FIRST_STEPS * dt)
        while (found := self._run(length)) is not None:
            unsettled, last = found.findings.unsettled, found
            if is_hopeless(found) or found.findings.still[unsettled].all():
                break
            dt = self._step_at(np.asarray(found.samples.states[:, -1, :, -1]))
            span = min(
                _LENGTHENING * max(length.burn_in, length.duration),
                _PILOT_SHARE * self._affordable * dt / 2,
            )
            longer = self._fitted(dt, span, span)
            if longer.steps * longer.dt < 1.5 * length.steps * length.dt:
                break
            length = longer
        return last

    def shortfalls(self, found: Round, aimed_at: Marks) -> tuple[float, float]:
        """The largest sampling error and term in h², over the precision."""
        allowed = self.request.precision * found.findings.scale[aimed_at]
        bias = np.asarray(found.samples.step_bias)[aimed_at]
        sampling = np.sqrt(
            np.maximum(np.asarray(found.samples.mean().stderr)[aimed_at] ** 2 - bias**2 / 16, 0)
        )
        second, variance = (x[aimed_at] for x in found.samples.variance_bias)
        second = second / np.maximum(SPREAD * self.request.precision * variance, allowed**2)
        return np.max(sampling / allowed, initial=0), np.max([*bias / allowed, *second], initial=0)

    def aimed_at(self, found: Round) -> Marks:
        """The entries whose means can be had to a relative precision."""
        return ~found.findings.vanishes & ~self.balance.counters & (found.findings.scale > 0)

    def to_precision(self, pilot: Round, is_hopeless: Callable[[Round], bool]) -> Round:
        """After a pilot that has settled."""
        request, last = self.request, pilot
        if request.dt and request.burn_in and request.duration:
            return pilot
        burn_in = pilot.length.burn_in + pilot.length.duration
        dt = self._step_at(np.asarray(pilot.samples.states[:, -1, :, -1]))
        for _ in range(_MOST_RUNS):
            sampling, bias = self.shortfalls(last, self.aimed_at(last))
            if last is not pilot:
                heavy = tail_indices(last.samples)[0] < 2
                met = max(self.shortfalls(last, self.aimed_at(last) & ~heavy)) <= 1
                if (met and not last.findings.unsettled.any()) or is_hopeless(last):
                    break
                burn_in *= _LENGTHENING if last.findings.unsettled.any() else 1
            if bias > _BIAS_AIM:
                shorter = last.length.dt / min(math.sqrt(bias / _BIAS_AIM), _MOST_SHORTENING)
                dt = min(dt, float(round_step(shorter)))
            # The limit on work is shared out so that neither error grows alone.
            duration = last.length.duration * max((sampling / _SAMPLING_AIM) ** 2, 1)
            excess = (burn_in + duration) / dt / self._affordable
            if excess > 1 and not request.dt:
                dt = max(dt, min(dt * excess**0.2, last.length.dt))
                dt = max(
                    dt, min((burn_in + pilot.length.duration) / self._affordable, last.length.dt)
                )
            room = self._affordable * (request.dt or dt)
            duration = max(min(duration, room - burn_in), pilot.length.duration)
            length = self._fitted(dt, burn_in, duration)
            if (
                last is not pilot
                and not 1.2 * last.length.steps < length.steps < 2 * self._affordable
            ):
                break
            if (found := self._run(length)) is None:
                return last._replace(failed=request.paths // 2)
            last = found
        return last
