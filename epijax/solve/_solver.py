"""What epijax's solvers share: the diffrax interface around one formula."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
from jaxtyping import Array, Float

from epijax._errors import InputError
from epijax.models._dynamics import Dynamics
from epijax.models._flows import State, Time
from epijax.models._terms import NoiseTerm


def dynamics_of(terms: Any) -> Dynamics:
    # diffrax wraps the terms, so look for ours wherever it is.
    for leaf in jax.tree.leaves(terms, is_leaf=lambda x: isinstance(x, NoiseTerm)):
        if isinstance(leaf, NoiseTerm):
            return leaf.dynamics
    raise InputError("This solver works from a model's flows: give it `model.terms(brownian)`.")


class AbstractFlowSolver(diffrax.AbstractItoSolver):
    """A one-step solver that reads a model's flows and noise, not just drift and diffusion."""

    term_structure: ClassVar = diffrax.MultiTerm[tuple[diffrax.ODETerm, diffrax.AbstractTerm]]
    interpolation_cls: ClassVar[Callable[..., diffrax.LocalLinearInterpolation]] = (
        diffrax.LocalLinearInterpolation
    )

    @abc.abstractmethod
    def advance(
        self, dynamics: Dynamics, t: Time, h: Time, y: State, dw: Float[Array, " width"]
    ) -> State:
        """The state at `t + h`, given the Brownian increment `dw`."""

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: State, args: Any, solver_state: None, made_jump: Any
    ) -> tuple[State, None, dict[str, Any], None, diffrax.RESULTS]:
        h, dw = terms.contr(t0, t1)
        y1 = self.advance(dynamics_of(terms).during(t0, h), t0, h, y0, dw)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: State, args: Any) -> Any:
        return terms.vf(t0, y0, args)
