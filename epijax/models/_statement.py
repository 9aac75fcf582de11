"""What a model states. `AbstractModel` adds what is derived from that."""

import abc
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx

from epijax.models._flows import Flow, Intensity, Noise
from epijax.models._state import State, Time
from epijax.models.events._jumps import Jump
from epijax.models.events._pulses import Pulse


class AbstractStatement(eqx.Module):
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
    def compartment_noise(
        self, t: Time
    ) -> Mapping[str, Intensity | Mapping[str, Intensity] | Noise]:
        """The intensity σ of the noise σX dW, for each compartment X that has any.

        σ may be a function of the state, or a dict with a σ for each of the named Brownian motions.
        """

    def levy_jumps(self, t: Time) -> Sequence[Jump]:
        """The jumps at time `t`, if the model has any."""
        return ()

    def exact_pulses(self, t: Time, x: State) -> Sequence[Pulse]:
        """The pulses, if the model has any. What they move may depend on `t` and `x`, but not when."""
        return ()
