"""Tornatore & Buccellato's SIR model with white noise on transmission."""

from typing import ClassVar

from jaxtyping import Array, Float

from epijax.models._flows import Flow
from epijax.models._model import AbstractModel
from epijax.models._parameters import Parameter, parameter, rate_field, regimes_field
from epijax.models._state import State, Time
from epijax.models.latent._regimes import Regimes
from epijax.runtime.checkpoint._schema import stored_if_set


@stored_if_set("regimes")
class NoisyTransmissionSIR(AbstractModel):
    """Tornatore & Buccellato's system (1), in fractions of the population.

    In their symbols `transmission` is β, `recovery` λ, `turnover` μ and `noise` σ. One Brownian
    motion moves mass between S and I, so S + I + R stays at 1 if it starts there.
    """

    transmission: Float[Array, ""] = rate_field()
    recovery: Float[Array, ""] = rate_field()
    turnover: Float[Array, ""] = rate_field()
    noise: Float[Array, ""] = rate_field()
    regimes: Regimes | None = regimes_field()

    compartments: ClassVar = ("S", "I", "R")
    infected: ClassVar = ("I",)

    _in_fractions: ClassVar = True

    def __init__(
        self,
        *,
        transmission: Parameter,
        recovery: Parameter,
        turnover: Parameter = 0.0,
        noise: Parameter = 0.0,
        regimes: Regimes | None = None,
    ) -> None:
        self.regimes = regimes
        self.transmission = parameter("transmission", transmission, ())
        self.recovery = parameter("recovery", recovery, ())
        self.turnover = parameter("turnover", turnover, ())
        self.noise = parameter("noise", noise, ())

    def flows(self, t: Time, x: State) -> list[Flow]:
        force, noise = self.transmission * x["I"], self.noise * x["I"]
        return [
            Flow(None, "S", inflow=self.turnover, name="recruitment"),
            Flow("S", "I", force, noise=noise, name="infection", infection=True),
            Flow("I", "R", self.recovery, name="recovery"),
            Flow("S", None, self.turnover, name="death_s"),
            Flow("I", None, self.turnover, name="death_i"),
            Flow("R", None, self.turnover, name="death_r"),
        ]

    def compartment_noise(self, t: Time) -> dict[str, Array]:
        return {}
