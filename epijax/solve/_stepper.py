"""One step of one path, through diffrax's solver interface."""

from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from epijax._errors import InputError, unknown
from epijax.models._dynamics import Dynamics
from epijax.models._flows import State, Time
from epijax.models._terms import Drift, NoiseTerm
from epijax.solve._brownian import OneIncrement
from epijax.solve._milstein import Milstein
from epijax.solve._positive import Positive

SOLVERS = {"positive": Positive, "milstein": Milstein, "euler": diffrax.Euler}

Method = str | diffrax.AbstractSolver


def solver_for(method: Method) -> diffrax.AbstractSolver:
    if isinstance(method, str):
        if method not in SOLVERS:
            raise unknown("method", method, SOLVERS)
        return SOLVERS[method]()
    if not isinstance(method, diffrax.AbstractItoSolver):
        raise InputError(
            f"method must be one of {', '.join(SOLVERS)} or an instance of a diffrax Itô solver, "
            f"such as diffrax.ItoMilstein(), not {method!r:.60}. The models are Itô equations: "
            "any other solver would converge to a different process."
        )
    return method


def method_name(solver: diffrax.AbstractSolver) -> str:
    names = {kind: name for name, kind in SOLVERS.items()}
    return names.get(type(solver), type(solver).__name__)


class _StepTerm(diffrax.ODETerm):
    """The drift over a step of known length: late in a long run, t1 − t0 has lost its digits."""

    length: Time

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return self.length


class Stepper(eqx.Module):
    dynamics: Dynamics
    solver: diffrax.AbstractSolver

    def _terms(self, t: Time, h: Time, dw: Float[Array, " width"]) -> diffrax.MultiTerm:
        dynamics = self.dynamics.during(t, h)
        return diffrax.MultiTerm(
            _StepTerm(Drift(dynamics), h), NoiseTerm(dynamics, OneIncrement(dw))
        )

    def init(self, t: Any, h: Any, y: State) -> PyTree:
        """The solver's own state, which most solvers leave empty."""
        still = jnp.zeros(self.dynamics.structure.width, jnp.result_type(h))
        return self.solver.init(self._terms(t, h, still), t, t + h, y, None)

    def __call__(
        self, t: Any, h: Any, y: State, memory: PyTree, dw: Float[Array, " width"]
    ) -> tuple[State, PyTree]:
        y, _, _, memory, _ = self.solver.step(
            self._terms(t, h, dw), t, t + h, y, None, memory, False
        )
        return y, memory
