"""One step of one path, through diffrax's solver interface."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from epijax.core._errors import InputError, unknown
from epijax.core._types import Scalar
from epijax.models._dynamics import Dynamics
from epijax.models._model import AbstractModel
from epijax.models._state import CHANGE, LATENT, SCORE, State, Time, latent_entries
from epijax.models._terms import Drift, NoiseTerm
from epijax.models.events._jumps import NO_JUMPS, apply_jumps
from epijax.runtime.checkpoint._schema import stored_as
from epijax.solve.random._stream import Stream
from epijax.solve.schemes._compensated_sum import accumulate
from epijax.solve.schemes._environment import Drawn, draw, first_values
from epijax.solve.schemes._milstein import Milstein
from epijax.solve.schemes._positive import Positive
from epijax.solve.schemes._pulse_step import DONE, pulses_before, step_with_pulses
from epijax.solve.whole._base import AbstractWholeSolver, Watch
from epijax.solve.whole._moves import rounded
from epijax.solve.whole._restating import (
    WHOLE_SOLVERS,
    for_whole_individuals,
    whole_state,
    widened,
    without_derivative,
)

SOLVERS = {"positive": Positive, "milstein": Milstein, "euler": diffrax.Euler} | WHOLE_SOLVERS

Method = str | diffrax.AbstractSolver
Solver = diffrax.AbstractSolver | AbstractWholeSolver


def solver_for(method: Method) -> Solver:
    if isinstance(method, str):
        if method not in SOLVERS:
            raise unknown("method", method, SOLVERS)
        return SOLVERS[method]()
    stratonovich = isinstance(method, diffrax.AbstractStratonovichSolver)
    if stratonovich or not isinstance(method, diffrax.AbstractItoSolver):
        raise InputError(
            f"method must be one of {', '.join(SOLVERS)} or an instance of a diffrax Itô solver, "
            f"such as diffrax.ItoMilstein(), not {method!r:.60}. The models are Itô equations: "
            "any other solver would converge to a different process."
        )
    return method


def method_name(solver: Solver) -> str:
    names = {kind: name for name, kind in SOLVERS.items()}
    return names.get(type(solver), type(solver).__name__)


def dynamics_for(model: AbstractModel, solver: Solver) -> Dynamics:
    """As `solver` follows them."""
    if not isinstance(solver, AbstractWholeSolver):
        return Dynamics.of(model, drop_zero_noise=True)
    dynamics = Dynamics.of(without_derivative(widened(model)), drop_zero_noise=True)
    return for_whole_individuals(dynamics, solver, method_name(solver))


def state_for(dynamics: Dynamics, initial: Any) -> State:
    if dynamics.structure.whole:
        return without_derivative(whole_state(dynamics, initial))
    return dynamics.state(initial)


class _OneStep(diffrax.AbstractPath):
    """A control over a single step, whose increment is known for the whole of that step only."""

    increment: Any
    # Gives the very objects that the solver was given. Traced times cannot be compared by value.
    ends: Callable[[], tuple[Any, Any]] = eqx.field(static=True)
    solver: str = eqx.field(static=True)

    t0 = -math.inf  # pyright: ignore[reportAssignmentType]
    t1 = math.inf  # pyright: ignore[reportAssignmentType]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, **kwargs: Any) -> Any:
        start, end = self.ends()
        if kwargs.get("use_levy"):
            need = "needs Lévy areas, which ensembles do not draw"
        elif t0 is not start or t1 is not end:
            need = (
                "asks for increments between times other than the t0 and t1 that its step was "
                "given, and ensembles draw one increment for each whole step"
            )
        else:
            return self.increment
        raise InputError(
            f"The solver {self.solver} {need}. Use it in diffrax.diffeqsolve with `model.terms`, "
            "or choose another method."
        )


class _StepTerm(diffrax.ODETerm):
    """The drift over a step of known length: late in a long run, t1 − t0 has lost its digits."""

    length: _OneStep

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return self.length.evaluate(t0, t1)


def _for_the_solver(y: State) -> State:
    return {name: x for name, x in y.items() if not name.startswith(LATENT) and name != SCORE}


@stored_as("stepper", "dynamics solver generator")
class Stepper(eqx.Module):
    dynamics: Dynamics
    solver: Solver
    generator: str = eqx.field(static=True, default="threefry")  # of the normals that it is given
    scored: bool = eqx.field(static=True, default=False)  # whether paths carry the SCORE

    def start(self, t: Scalar, y: State, z: Float[Array, " width"]) -> State:
        """`y` with the latent entries that it lacks, drawn from the standard normals `z`."""
        structure = self.dynamics.structure
        if structure.whole:  # a fit may move the initial state between whole numbers
            y = y | {
                n: rounded(y[n], jax.scipy.special.ndtr(z[-1:].sum())) for n in structure.sizes
            }
        drawn = first_values(self.dynamics, z, self.scored) if structure.has_environment else {}
        return drawn | y | ({DONE: pulses_before(self.dynamics, t)} if structure.pulses else {})

    def _step(self, t: Time, h: Time, dw: Float[Array, " width"]) -> tuple[Any, Any, Any]:
        """The terms, and the step's two ends."""
        dynamics, ends = self.dynamics.during(t, h), (t, t + h)
        length, noise = (_OneStep(x, lambda: ends, method_name(self.solver)) for x in (h, dw))
        terms = diffrax.MultiTerm(_StepTerm(Drift(dynamics), length), NoiseTerm(dynamics, noise))
        return terms, *ends

    def init(self, t: Any, h: Any, y: State) -> PyTree:
        """The solver's own state, which most solvers leave empty."""
        if isinstance(self.solver, AbstractWholeSolver):
            return Stream.unset()
        still = jnp.zeros(self.dynamics.structure.width, jnp.result_type(h))
        return self.solver.init(*self._step(t, h, still), _for_the_solver(y), None)

    def _solve(
        self, t: Any, h: Any, y: State, memory: PyTree, dw: Float[Array, " width"]
    ) -> tuple[State, PyTree]:
        assert isinstance(self.solver, diffrax.AbstractSolver)
        jumped, given = not self.dynamics.structure.is_diffusion, _for_the_solver(y)
        new, _, _, memory, result = self.solver.step(
            *self._step(t, h, dw), given, None, memory, jumped
        )
        if result is not diffrax.RESULTS.successful:
            # An implicit step that has not converged fails its path.
            solved = result == diffrax.RESULTS.successful
            new = jax.tree.map(lambda x: jnp.where(solved, x, jnp.nan), new)
        return y | new, memory

    def take(self, t: Any, h: Any, y: State, memory: PyTree, drawn: Drawn) -> tuple[State, PyTree]:
        """A step whose randomness has been drawn."""
        dynamics = self.dynamics.given(drawn.middle or {})
        if isinstance(self.solver, AbstractWholeSolver):
            y, memory, _ = self.solver.step(dynamics, t, h, y, memory, Watch())
            return y | (drawn.end or {}), memory
        solve = dataclasses.replace(self, dynamics=dynamics)._solve
        before, after = drawn.jumps or (NO_JUMPS, NO_JUMPS)
        y = apply_jumps(before, y)
        if dynamics.structure.pulses:
            y, memory = step_with_pulses(dynamics, solve, t, h, y, memory, drawn)
        else:
            y, memory = solve(t, h, y, memory, drawn.dw)
        y = apply_jumps(after, y) | (drawn.end or {})
        return y | {SCORE: y[SCORE] + drawn.score} if SCORE in y else y, memory

    def __call__(
        self, t: Any, h: Any, y: State, memory: PyTree, dw: Float[Array, " width"]
    ) -> tuple[State, PyTree]:
        """`dw` are the normals of `step_draws` times √h."""
        return self.take(t, h, y, memory, draw(self.dynamics, t, h, y, [dw])[0])

    def _counting(self, y: State) -> State:
        """`y` with its flows' totals at 0, and a sum at 0 for each compartment's increments."""
        sizes = self.dynamics.structure.sizes
        zeros = {CHANGE + n if n in sizes else n: jnp.zeros_like(x) for n, x in y.items()}
        return y | zeros | latent_entries(y)

    def init_compensated(self, t: Any, h: Any, y: State) -> PyTree:
        return self.init(t, h, self._counting(y))

    def compensated(
        self, t: Any, h: Any, y: State, errors: State, memory: PyTree, dw: Float[Array, " width"]
    ) -> tuple[State, State, PyTree]:
        """A step that carries each entry's rounding error on to the next."""
        return self.take_compensated(t, h, y, errors, memory, draw(self.dynamics, t, h, y, [dw])[0])

    def take_compensated(
        self, t: Any, h: Any, y: State, errors: State, memory: PyTree, drawn: Drawn
    ) -> tuple[State, State, PyTree]:
        end, memory = self.take(t, h, self._counting(y), memory, drawn)
        # Each flow and its noise round a compartment a few times in a step.
        structure, new, left = self.dynamics.structure, latent_entries(end), latent_entries(errors)
        parts = len(structure.edges) + len(structure.jumps) + len(structure.pulses)
        roundings = 8 + 4 * parts * (2 if structure.pulses else 1)
        for name, old in y.items():
            if name in new:
                continue
            if name in structure.sizes:
                increment, plain = end[CHANGE + name], end[name]
            else:
                increment, plain = end[name], old + end[name]
            new[name], left[name] = accumulate(old, increment, errors[name], plain, roundings)
        return new, left, memory
