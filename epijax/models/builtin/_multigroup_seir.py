"""Yang & Mao's multigroup SEIR model."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from epijax.models._flows import Flow
from epijax.models._model import AbstractModel
from epijax.models._parameters import (
    Parameter,
    Rates,
    by_default,
    count_groups,
    parameter,
    rate_field,
    regimes_field,
)
from epijax.models._state import State, Time, mix
from epijax.models.latent._regimes import Regimes
from epijax.runtime.checkpoint._schema import stored_if_set


@stored_if_set("regimes")
class MultigroupSEIR(AbstractModel):
    """Yang & Mao's system (1.3), with the recovered of their (1.1).

    In their symbols `recruitment` is Λ, `transmission` β, `progression` ε, `recovery` γ,
    `death_*` d, and `noise_s`, `noise_e`, `noise_i` are σ, θ, ρ. `transmission[k, j]` is from the
    infectious of group j to the susceptible of group k. One number stands for every group, and
    `death_r` defaults to `death_s`.
    """

    transmission: Float[Array, "groups groups"] = rate_field()
    progression: Rates = rate_field()
    recovery: Rates = rate_field()
    recruitment: Rates = rate_field()
    death_s: Rates = rate_field()
    death_e: Rates = rate_field()
    death_i: Rates = rate_field()
    death_r: Rates = rate_field()
    noise_s: Rates = rate_field()
    noise_e: Rates = rate_field()
    noise_i: Rates = rate_field()
    demographic_noise: bool = eqx.field(static=True, default=False)
    regimes: Regimes | None = regimes_field()

    infected: ClassVar = ("E", "I")

    def __init__(
        self,
        *,
        transmission: Parameter,
        progression: Parameter,
        recovery: Parameter,
        recruitment: Parameter = 0.0,
        death_s: Parameter = 0.0,
        death_e: Parameter = 0.0,
        death_i: Parameter = 0.0,
        death_r: Parameter | None = None,
        noise_s: Parameter = 0.0,
        noise_e: Parameter = 0.0,
        noise_i: Parameter = 0.0,
        demographic_noise: bool = False,
        regimes: Regimes | None = None,
    ) -> None:
        self.regimes = regimes
        self.demographic_noise = bool(demographic_noise)
        rates = {
            "progression": progression,
            "recovery": recovery,
            "recruitment": recruitment,
            "death_s": death_s,
            "death_e": death_e,
            "death_i": death_i,
            "death_r": by_default("death_r", death_r, "death_s", death_s),
            "noise_s": noise_s,
            "noise_e": noise_e,
            "noise_i": noise_i,
        }
        groups = count_groups({"transmission": transmission, **rates})
        self.transmission = parameter("transmission", transmission, (groups, groups))
        for name, value in rates.items():
            setattr(self, name, parameter(name, value, (groups,)))

    @property
    def compartments(self) -> dict[str, int]:
        return dict.fromkeys("SEIR", self.recovery.shape[-1])

    def flows(self, t: Time, x: State) -> list[Flow]:
        return [
            Flow(None, "S", inflow=self.recruitment, name="recruitment"),
            Flow("S", "E", mix(self.transmission, x["I"]), name="infection", infection=True),
            Flow("E", "I", self.progression, name="progression"),
            Flow("I", "R", self.recovery, name="recovery"),
            Flow("S", None, self.death_s, name="death_s"),
            Flow("E", None, self.death_e, name="death_e"),
            Flow("I", None, self.death_i, name="death_i"),
            Flow("R", None, self.death_r, name="death_r"),
        ]

    def compartment_noise(self, t: Time) -> dict[str, Rates]:
        return {"S": self.noise_s, "E": self.noise_e, "I": self.noise_i}
