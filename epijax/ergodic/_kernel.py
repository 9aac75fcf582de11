"""The kernel of `stationary`: a path at several step sizes, with the integral of its state over time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, UInt32

from epijax.core._types import Scalar
from epijax.models._state import SCORE, State
from epijax.runtime.checkpoint._schema import stored_as
from epijax.solve._path_kernel import step_mean
from epijax.solve.engine._coupling import (
    coupled_draws,
    coupled_increments,
    level_parts,
    through_parts,
)
from epijax.solve.engine._kernel import AbstractPathKernel, Report
from epijax.solve.schemes._compensated_sum import accumulate, is_narrow
from epijax.solve.schemes._environment import Drawn, Draws
from epijax.solve.schemes._pulse_step import STEP_MEAN
from epijax.solve.schemes._stepper import Stepper


class Level(NamedTuple):
    y: State
    integral: State
    errors: tuple[State, State] | None  # in float32, what rounding has left out of those two


@stored_as("stationary", "stepper starts floors burnt_in")
class StationaryKernel(AbstractPathKernel):
    """Path p begins at start number p modulo their number.

    Until the time `burnt_in` the infected are held above their `floors`. A distant start may set off an
    outbreak after which they would fall below the least number that there is, and never return.
    """

    stepper: Stepper
    starts: dict[str, Float[Array, "groups starts"]]
    floors: State
    burnt_in: Scalar

    @property
    def initial(self) -> State:
        return {name: x[:, 0] for name, x in self.starts.items()}

    @property
    def draws(self) -> Draws:
        return coupled_draws(self.structure)

    def own_starts(self, numbers: UInt32[Array, " paths"]) -> State:
        return {name: jnp.asarray(x)[:, numbers % x.shape[1]] for name, x in self.starts.items()}

    def start(self, t: Scalar, h: Scalar, y: State) -> tuple[Level, ...]:
        integral = {name: jnp.zeros_like(y[name]) for name in self.structure.sizes}
        y = y | {STEP_MEAN + name: y[name] for name in integral if self.structure.pulses}
        errors = (jax.tree.map(jnp.zeros_like, y), integral) if is_narrow(t) else None
        return (Level(y, integral, errors),) * len(level_parts(self.structure))

    def _substep(self, t: Scalar, h: Scalar, level: Level, drawn: Drawn) -> Level:
        old, integral, errors = level
        if errors is None:
            y = self.stepper.take(t, h, old, None, drawn)[0]
            return Level(y, {n: x + h * step_mean(old, y, n) for n, x in integral.items()}, None)
        y, left, _ = self.stepper.take_compensated(t, h, old, errors[0], None, drawn)
        sums, lost = {}, {}
        for name, x in integral.items():
            more = h * step_mean(old, y, name)
            sums[name], lost[name] = accumulate(x, more, errors[1][name], x + more)
        return Level(y, sums, (left, lost))

    def step(
        self, t: Scalar, h: Scalar, state: tuple[Level, ...], dw: Float[Array, " width"]
    ) -> tuple[Level, ...]:
        increments = coupled_increments(self.stepper.dynamics, t, h, state[-1].y, dw)
        floors = {name: jnp.where(t + h < self.burnt_in, x, 0) for name, x in self.floors.items()}
        levels = []
        for level, own in zip(state, increments, strict=True):
            y = level.y
            # What is negative stays so, to be seen as a failure.
            raised = {n: jnp.where((y[n] >= 0) & (y[n] < x), x, y[n]) for n, x in floors.items()}
            levels.append(
                through_parts(
                    self.structure, self._substep, t, h, level._replace(y=y | raised), own
                )
            )
        return tuple(levels)

    def report(self, t: Scalar, state: tuple[Level, ...]) -> Report:
        """With the axes (entries, levels), the compartments in the order of their names."""

        def joined(levels: list[State]) -> Array:
            names = sorted(self.structure.sizes)
            return jnp.stack([jnp.concatenate([y[name] for name in names]) for y in levels], -1)

        found = {
            "state": joined([x.y for x in state]),
            "integral": joined([x.integral for x in state]),
        }
        return found | {SCORE: state[-1].y[SCORE][0]} if SCORE in state[-1].y else found

    def failed(self, state: tuple[Level, ...]) -> Bool[Array, ""]:
        return ~jnp.isfinite(jnp.concatenate(jax.tree.leaves([x.integral for x in state]))).all()
