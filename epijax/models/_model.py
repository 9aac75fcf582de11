"""The abstract model, from which everything else is derived."""

from collections.abc import Mapping, Sequence
from typing import Self

import diffrax
from jaxtyping import ArrayLike

from epijax.core._checks import shaped
from epijax.core._errors import InputError
from epijax.core._tracing import float_type
from epijax.models._dynamics import Dynamics
from epijax.models._schedules import pin
from epijax.models._state import State
from epijax.models._statement import AbstractStatement
from epijax.models._structure import describe
from epijax.models._terms import make_terms


class AbstractModel(AbstractStatement):
    """A stochastic epidemic model: compartments, the flows between them, and where noise enters.

    A subclass holds its parameters as fields and states:

    - `compartments`: their names, or a mapping from each name to its number of groups;
    - `infected`: those that carry infection;
    - `flows` and `compartment_noise`.

    It may also set `demographic_noise = True`, for noise √flux dW on every flow, and a fixed `period`
    if rates that it writes in `t` repeat. A field that holds a schedule is an array within `flows`,
    as is one that holds a random parameter.

    For other noise it may state:

    - `brownian`: the names of Brownian motions that noises share, or a mapping from each name to its
      number of groups;
    - a method `correlation(t)`, which gives a dict such as `{("W", "B"): rho}`;
    - `calculus = "stratonovich"`;
    - `levy_jumps` and `exact_pulses`.
    """

    def state(self, values: Mapping[str, ArrayLike | Sequence[float]]) -> State:
        """A full, checked state. One number stands for every group; what is left out is 0."""

        return Dynamics.of(self).state(values)

    def at(self, t: float) -> Self:
        """The model with its scheduled parameters held for ever as they are at time `t`."""

        if describe(self).reads_time:
            raise InputError(
                "This model's own code reads the time, so it cannot be held at one. "
                "Put what changes in a schedule, such as epijax.Seasonal."
            )
        return pin(self, shaped("The time", t, (), signed=True).astype(float_type(self)))

    @property
    def brownian_shape(self) -> tuple[int]:
        """The shape of the Brownian motion that `terms` needs."""

        return (Dynamics.of(self).structure.width,)

    def terms(self, brownian: diffrax.AbstractPath) -> diffrax.MultiTerm:
        """Drift and diffusion for `diffrax.diffeqsolve`, whose `y0` is a `state`."""

        return make_terms(Dynamics.of(self), brownian)
