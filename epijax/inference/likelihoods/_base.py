"""What a likelihood provides. `log_likelihood`, `fit` and `forecast` reach one only through this.

For a new kind, subclass `AbstractLikelihood` in a file of its own, and list it in `_kinds.py`.
"""

import abc
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from epijax.core._calendar import Calendar
from epijax.core._errors import InputError
from epijax.core._types import Scalar
from epijax.inference.likelihoods._float32 import error_against_float64
from epijax.inference.observations._alignment import AlignedSeries
from epijax.models._knobs import ModelInstance
from epijax.models._model import AbstractModel
from epijax.models._state import State
from epijax.models._structure import Structure
from epijax.models.observations._observe import Observe
from epijax.solve.schemes._stepper import Solver


class FilterOutput(NamedTuple):
    """One run through a series, by time."""

    conditional: Float[Array, " times"]  # the log-likelihood given all before
    ess: Float[Array, " times"]  # the effective number of particles
    failed: Float[Array, " times"]  # particles that turned negative or non-finite

    @staticmethod
    def without_particles(conditional: Float[Array, " times"]) -> "FilterOutput":
        return FilterOutput(
            conditional, jnp.full_like(conditional, jnp.nan), jnp.zeros_like(conditional)
        )


class FilteredSample(NamedTuple):
    means: list[Float[Array, "times width size"]]  # of each observation
    last: dict[str, Float[Array, "groups size"]]  # the state at the `origin`


class StateSample(NamedTuple):
    """Draws of the compartments and the random processes, each with the axes (times, groups, size)."""

    filtered: State  # given the data up to each time
    smoothed: State  # given all of them
    log_likelihood: Scalar


class Options(NamedTuple):
    """A kind takes those that apply to it."""

    structure: Structure
    solver: Solver
    generator: str
    particles: int
    dt: Any
    discount: Any
    guided: bool = False


class Evaluated(NamedTuple):
    """A series, and where its likelihood was taken. `name` is such as " of series 2", or empty."""

    series: AlignedSeries
    case: ModelInstance
    calendar: Calendar
    name: str


class AbstractLikelihood(eqx.Module):
    """The likelihood of one series. `dt` is its longest step, and `record_times` the series' times."""

    # Whether it runs the model from an initial state in steps of `dt`.
    takes_steps: ClassVar[bool] = True
    approximate: ClassVar[bool] = False  # in a way that no smaller step mends
    # Whether it has `drawn_scores`, for a parametric bootstrap.
    draws_scores: ClassVar[bool] = False
    sampled: ClassVar[str] = "filtered mean"  # what `sample` draws, as a figure's legend says it

    if TYPE_CHECKING:  # a subclass has each as a field or as a property
        dt: ClassVar[Scalar]
        record_times: ClassVar[Float[Array, " times"]]

    @classmethod
    @abc.abstractmethod
    def applies(cls, model: AbstractModel, observe: tuple[Observe, ...]) -> bool: ...

    @classmethod
    @abc.abstractmethod
    def of(cls, series: AlignedSeries, case: ModelInstance, options: Options) -> Self: ...

    @abc.abstractmethod
    def __call__(self, case: ModelInstance, key: PRNGKeyArray) -> FilterOutput:
        """A pure function, differentiable in `case`. If random, its exponential is unbiased."""

    @abc.abstractmethod
    def sample(
        self, case: ModelInstance, key: PRNGKeyArray, size: int
    ) -> tuple[FilterOutput, FilteredSample]:
        """With `size` draws of the state given the data."""

    def hidden_states(self, case: ModelInstance, key: PRNGKeyArray, size: int) -> StateSample:
        raise InputError("These data give the whole state, so none of it is hidden.")

    @classmethod
    def is_random(cls, structure: Structure) -> bool:
        """Whether it is a Monte Carlo estimate."""
        return False

    @property
    def particles(self) -> int:
        return 1

    @property
    def kernel(self) -> str:
        return "xla"

    def for_values(self) -> Self:
        """The same where no derivative will be taken, if that is cheaper."""
        return self

    def origin(self, series: AlignedSeries, case: ModelInstance) -> tuple[float, State]:
        """The time from which a forecast starts, and a state of the right size to plan it by."""
        return series.times[-1 if series.last is None else series.last], case.initial

    def kink(self, case: ModelInstance) -> str | None:
        """Why automatic differentiation would get its second derivatives wrong, if it would."""
        return None

    def doubts_of_totals(self, at: Evaluated) -> list[str]:
        """Of flows' totals that were negative, and were observed as 0."""
        return []

    def doubts_of_paths(self, at: Evaluated) -> list[str]:
        """Warnings about how it follows the model, which concern a forecast too."""
        return []

    def doubts_of_value(self, at: Evaluated, conditional: np.ndarray) -> list[str]:
        """Warnings about its value. `conditional` is that at the times that hold data."""
        return []

    def float32_error(self, at: Evaluated, conditional: np.ndarray) -> tuple[float, float]:
        """The error from rounding, and any shortfall of the fit beside which it does not matter."""
        return error_against_float64(self, at.case, conditional), 0.0
