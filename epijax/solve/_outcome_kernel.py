"""The kernel of `outcomes`: it notes, step by step, what becomes of one path."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from epijax.core._types import Scalar
from epijax.models._state import SCORE, State, total
from epijax.runtime.checkpoint._schema import stored_as
from epijax.solve._path_kernel import PathKernel, PathState
from epijax.solve.engine._kernel import AbstractPathKernel, Report
from epijax.solve.schemes._stepper import Stepper
from epijax.solve.whole._base import Watch
from epijax.solve.whole._gillespie import Gillespie


class Levels(NamedTuple):
    """None where that outcome is not wanted."""

    extinct_below: Scalar | None
    low: Scalar | None
    high: Scalar | None


@stored_as("outcomes", "path weights levels infections")
class OutcomeKernel(AbstractPathKernel):
    """The level watched is the sum of the entries that `weights` marks."""

    path: PathKernel
    weights: State
    levels: Levels
    infections: tuple[str, ...] = eqx.field(static=True)

    @property
    def stepper(self) -> Stepper:
        return self.path.stepper

    @property
    def initial(self) -> State:
        return self.path.initial

    def level(self, y: State) -> Scalar:
        parts = [total(weight * y[name])[0] for name, weight in self.weights.items()]
        return sum(parts[1:], parts[0])

    def _note(self, notes: Report, t: Scalar, y: State) -> Report:
        """The notes once the path has come to `y` at time `t`."""
        level, new = self.level(y), dict(notes)
        higher = level > notes["peak"]
        new["peak"] = jnp.where(higher, level, notes["peak"])
        new["peak_time"] = jnp.where(higher, t, notes["peak_time"])
        if self.levels.extinct_below is not None:
            now = ((level < self.levels.extinct_below) | (level == 0)) & (notes["extinct"] == 0)
            new["extinct"] = jnp.where(now, 1, notes["extinct"])
            new["extinction_time"] = jnp.where(now, t, notes["extinction_time"])
        if self.levels.low is not None and self.levels.high is not None:
            # The phase is 0 until the high level is first met, then 1 on the way down and 2 up.
            phase = notes["phase"]
            fell = (phase == 1) & (level <= self.levels.low)
            rose = (phase != 1) & (level >= self.levels.high)
            new["phase"] = jnp.where(fell, 2, jnp.where(rose, 1, phase))
            new["since"] = jnp.where(fell | rose, t, notes["since"])
            for name, done in [("fall", fell), ("rise", rose & (phase == 2))]:
                new[f"{name}s"] = notes[f"{name}s"] + done
                new[f"{name}_time"] = notes[f"{name}_time"] + jnp.where(done, t - notes["since"], 0)
        return new

    def start(self, t: Scalar, h: Scalar, y: State) -> tuple[PathState, Report]:
        state, names = self.path.start(t, h, y), ["peak_time"]
        if self.levels.extinct_below is not None:
            names += ["extinct", "extinction_time"]
        if self.levels.low is not None:
            names += ["phase", "since", "falls", "rises", "fall_time", "rise_time"]
        notes = dict.fromkeys(names, jnp.zeros_like(t)) | {"peak": jnp.full_like(t, -jnp.inf)}
        return state, self._note(notes, t, state.y)

    def step(
        self, t: Scalar, h: Scalar, state: tuple[PathState, Report], dw: Float[Array, " width"]
    ) -> tuple[PathState, Report]:
        if isinstance(solver := self.stepper.solver, Gillespie):  # which shows every event
            path, watch = state[0], Watch(self._note, state[1])
            y, stream, notes = solver.step(self.stepper.dynamics, t, h, path.y, path.memory, watch)
            return path._replace(y=y, memory=stream), notes
        path = self.path.step(t, h, state[0], dw)
        return path, self._note(state[1], t + h, path.y)

    def report(self, t: Scalar, state: tuple[PathState, Report]) -> Report:
        y, notes = state[0].y, dict(state[1])
        if self.infections:
            notes["final_size"] = jnp.concatenate([y[name] for name in self.infections]).sum()
        if "phase" in notes:
            # The passage under way counts too. To drop it would favour the short ones.
            phase, open_for = notes.pop("phase"), t - notes.pop("since")
            notes["fall_time"] = notes["fall_time"] + jnp.where(phase == 1, open_for, 0)
            notes["rise_time"] = notes["rise_time"] + jnp.where(phase == 2, open_for, 0)
        return notes | {SCORE: y[SCORE][0]} if SCORE in y else notes

    def failed(self, state: tuple[PathState, Report]) -> Bool[Array, ""]:
        return self.path.failed(state[0])
