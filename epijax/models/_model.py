"""The abstract model, from which everything else is derived."""

import abc
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Self

import diffrax
import equinox as eqx
from jaxtyping import ArrayLike

from epijax._errors import InputError
from epijax._tracing import float_type
from epijax.models._arrays import shaped
from epijax.models._flows import Flow, Noise, PerGroup, State, Time
from epijax.models._schedules import pin


class AbstractModel(eqx.Module):
    """A stochastic epidemic model: compartments, the flows between them, and where noise enters.

    A subclass holds its parameters as fields and states:

    - `compartments`: their names, or a mapping from each name to its number of groups;
    - `infected`: those that carry infection;
    - `flows` and `compartment_noise`.

    It may also set `demographic_noise = True`, for noise √flux dW on every flow, and a fixed `period`
    if rates that it writes in `t` repeat. A field that holds a schedule is an array within `flows`.
    """

    if TYPE_CHECKING:  # a type checker would take abstract variables for arguments of __init__
        compartments: ClassVar[Sequence[str] | Mapping[str, int]]
        infected: ClassVar[Sequence[str]]
    else:
        compartments: eqx.AbstractVar[Sequence[str] | Mapping[str, int]]
        infected: eqx.AbstractVar[Sequence[str]]

    @abc.abstractmethod
    def flows(self, t: Time, x: State) -> Sequence[Flow]:
        """The flows at time `t`, where `x[name]` holds a compartment's size in each group."""

    @abc.abstractmethod
    def compartment_noise(self, t: Time) -> Mapping[str, PerGroup | Noise]:
        """The intensity σ of the noise σX dW, for each compartment X that has any."""

    # The methods below import late because what they derive is itself written against this class.

    def state(self, values: Mapping[str, ArrayLike | Sequence[float]]) -> State:
        """A full, checked state. One number stands for every group; what is left out is 0."""
        from epijax.models._dynamics import Dynamics

        return Dynamics.of(self).state(values)

    def at(self, t: float) -> Self:
        """The model with its scheduled parameters held for ever as they are at time `t`."""
        from epijax.models._structure import describe

        if describe(self).reads_time:
            raise InputError(
                "This model's own code reads the time, so it cannot be held at one. "
                "Put what changes in a schedule, such as epijax.Seasonal."
            )
        return pin(self, shaped("The time", t, (), signed=True).astype(float_type(self)))

    @property
    def brownian_shape(self) -> tuple[int]:
        """The shape of the Brownian motion that `terms` needs."""
        from epijax.models._dynamics import Dynamics

        return (Dynamics.of(self).structure.width,)

    def terms(self, brownian: diffrax.AbstractPath) -> diffrax.MultiTerm:
        """Drift and diffusion for `diffrax.diffeqsolve`, whose `y0` is a `state`."""
        from epijax.models._dynamics import Dynamics
        from epijax.models._terms import make_terms

        return make_terms(Dynamics.of(self), brownian)
