"""Where a method departs from the equation as stated. The checks are our own.

The positive step limits whatever would take a compartment below 0: an absolute outflow, noise on
a flow, demographic noise, and a pulse. For a model that has any of these, a few trial paths show whether
the limit is met.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.core._tracing import detach, has_tracer, is_eager
from epijax.core._types import Flag, Scalar
from epijax.models._dynamics import Dynamics
from epijax.models._flows import flux
from epijax.models._poles import Answer, near_zero, poles
from epijax.models._state import State, add_to, generic_state
from epijax.models.events._pulses import SHORT
from epijax.runtime._xla import jit_quickly, jit_unoptimised
from epijax.solve.checks._pilot import changes_in_time, on_the_cpu, pilot_steps
from epijax.solve.checks._precision import float32_doubts
from epijax.solve.engine._choice import may_fuse
from epijax.solve.engine._driver import run_one_tile
from epijax.solve.engine._grid import Grid
from epijax.solve.engine._kernel import AbstractPathKernel, Report
from epijax.solve.schemes._positive import Positive
from epijax.solve.schemes._stepper import Stepper

_PATHS = 32  # enough to meet a limit that a tenth of all paths meet
_TIMES = 17  # at which a model that changes in time is screened: noise may be switched on late
_ENTRIES = 1024  # in all the trial paths together, so that a large model has fewer
_ROUNDING = 1e-6  # of an outflow: what is left of it at an empty source counts as nothing


def _outflows(dynamics: Dynamics, t: Scalar, y: State) -> State:
    """What leaves each compartment by flows that need not stop when it is empty."""
    kinds = poles(dynamics.model, dynamics.structure)
    flows = [
        flow
        for flow, pole in zip(dynamics.flows(t, y), kinds, strict=True)
        if flow.source and (pole or flow.rate is None)
    ]
    leaving = {flow.source: jnp.zeros_like(y[flow.source]) for flow in flows if flow.source}
    for flow in flows:
        add_to(leaving, flow.source, flux(flow, y))
    return leaving


def _emptied(dynamics: Dynamics, y: State, empty: dict[str, Array]) -> State:
    # A rate that may be infinite at 0 shows its flux only just above.
    pairs = zip(dynamics.structure.edges, poles(dynamics.model, dynamics.structure), strict=True)
    above = {edge.source for edge, pole in pairs if pole == Answer.MAYBE}
    return y | {n: jnp.where(x, near_zero(y[n]) * (n in above), y[n]) for n, x in empty.items()}


@jit_unoptimised
def _screen(dynamics: Dynamics, t: Scalar, span: Scalar, dt: Scalar, y: State) -> tuple[list, ...]:
    """A look at a few states, which spares most models the trial: flags of outflows, pulses and noises."""
    usual, lasting, short = generic_state(y), [], []
    for name, leaving in _outflows(dynamics, t, usual).items():
        for parity in (0, 1)[: len(y[name])]:
            empty = jnp.arange(len(y[name])) % 2 == parity
            left = _outflows(dynamics, t, _emptied(dynamics, usual, {name: empty}))[name]
            lasting.append(jnp.any(empty & (left > _ROUNDING * leaving)))
    # A share that is the same in any state has been checked to be at most 1.
    for one, other in zip(dynamics.pulses(t, y), dynamics.pulses(t, usual), strict=True):
        if one.source:
            short.append(jnp.array(True) if one.rate is None else jnp.any(one.rate != other.rate))
    return (
        lasting,
        short,
        [e.screen(dynamics.at(t, y), span, dt) for e in dynamics.structure.effects],
    )


class _TrialKernel(AbstractPathKernel):
    """A path notes where the equation goes below 0, and what each noise asks it to."""

    stepper: Stepper
    initial: State
    dt: Scalar  # of the run that is being checked

    def start(self, t: Scalar, h: Scalar, y: State) -> tuple:
        dry = {name: x < -jnp.inf for name, x in _outflows(self.stepper.dynamics, t, y).items()}
        y = y | (
            {SHORT: jnp.zeros(len(self.structure.pulses), t.dtype)} if self.structure.pulses else {}
        )
        return y, dry, [jnp.zeros((2, e.size), t.dtype) for e in self.structure.effects]

    def step(self, t: Scalar, h: Scalar, state: tuple, dw: Float[Array, " width"]) -> tuple:
        (y, dry, notes), middle = state, t + h / 2
        dynamics = self.stepper.dynamics.given(y).during(t, h)
        leaving, at = _outflows(dynamics, middle, y), dynamics.at(middle, y)
        low = {name: y[name] < h * amount for name, amount in leaving.items()}
        drift = dynamics.drift(middle, _emptied(dynamics, y, low))
        dry = {n: dry[n] | low[n] & (drift[n] < -_ROUNDING * leaving[n]) for n in low}
        notes = [
            e.note(at, h, self.dt, x) for e, x in zip(self.structure.effects, notes, strict=True)
        ]
        return self.stepper(t, h, y, None, dw)[0], dry, notes

    def report(self, t: Scalar, state: tuple) -> Report:
        short = {name: x for name, x in state[0].items() if name == SHORT}
        return state[1] | short | {str(k): notes for k, notes in enumerate(state[2])}

    def failed(self, state: tuple) -> Flag:
        return jnp.array(False)


@jit_quickly
def _trial(kernel: _TrialKernel, grid: Grid, fused: bool) -> Report:
    paths = min(max(_ENTRIES // kernel.structure.entries, 2), _PATHS) if kernel.draws.width else 1
    return run_one_tile(kernel, grid, jax.random.key(0), paths, "final", fused)


def _of_positive(dynamics: Dynamics, y: State, grid: Grid) -> list[str]:
    first, length, steps = pilot_steps(grid)
    span, dt, dtype = length * steps, float(grid.dt), grid.times.dtype
    changing = changes_in_time(dynamics)
    times = first + span * np.linspace(0, 1, _TIMES if changing else 1)
    moments = [jax.device_put([*np.array([t, span, dt], dtype)]) for t in times]
    looks = [_screen(dynamics, t, span, dt, y) for t, span, dt in moments]
    lasting, short, flags = jax.tree.map(lambda *each: np.any(each), *looks)
    pulses, changing = dynamics.structure.pulses, changing or not dynamics.structure.is_diffusion
    if not (any(short) or any(flag or changing for flag in jax.tree.leaves((lasting, flags)))):
        return []
    ends, h = np.array([first, first + span], dtype), np.array([length], dtype)
    grid = Grid(ends, h, np.array([steps], np.int32), h[0])  # pyright: ignore[reportArgumentType]
    kernel = _TrialKernel(Stepper(dynamics, Positive()), y, jnp.asarray(dt, dtype))
    found = _trial(kernel, jax.device_put(grid), may_fuse())
    notes = {name: np.moveaxis(np.asarray(x)[:, 0], 0, -1) for name, x in found.items()}
    doubts = [
        f"{name} runs dry while an absolute flow still leaves it, so the equation itself goes "
        'negative. The method "positive" cuts that flow to what there is, and so simulates another '
        f"process. To state that process, make the flow vanish with {name}, as min(c, k*{name}) does."
        for name in y
        if np.any(notes.get(name, False))
    ]
    doubts += [
        f"The pulse {pulse.edge.label} asks for more than {pulse.edge.source} holds, and moves only "
        f"what there is. To state that, write its amount with min(…, {pulse.edge.source})."
        for k, pulse in enumerate(pulses)
        if notes[SHORT][k].any()
    ]
    for k, effect in enumerate(dynamics.structure.effects):
        doubts += effect.doubts(flags[k], notes[str(k)], span, dt)
    return doubts


def departures(stepper: Stepper, y: State, grid: Grid) -> list[str]:
    """For a run from `y` over `grid`. Empty under `jit` or `vmap`, which hide values."""
    given = stepper.dynamics, {name: y[name] for name in stepper.dynamics.structure.sizes}, grid
    fixed = detach(given)
    if not is_eager(fixed):
        return []
    dynamics, y, grid = jax.device_get(fixed)
    dynamics = dynamics.without_noise() if dynamics.structure.whole else dynamics
    with on_the_cpu():
        positive = isinstance(stepper.solver, Positive)
        # Every method limits a pulse, which the trial of the positive one shows well enough.
        limited = _of_positive(dynamics, y, grid) if positive or dynamics.structure.pulses else []
        limited = [doubt for doubt in limited if positive or doubt.startswith("The pulse")]
        return limited + float32_doubts(dynamics, y, grid, has_tracer(given))
