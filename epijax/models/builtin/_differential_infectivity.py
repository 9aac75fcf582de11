"""The differential-infectivity model of Jiang et al. and Yang et al."""

from typing import ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.core._errors import InputError, unknown
from epijax.core._tracing import concrete_or_none, safe_divide
from epijax.models._flows import Flow, Noise
from epijax.models._model import AbstractModel
from epijax.models._parameters import (
    Parameter,
    Rates,
    Values,
    by_default,
    count_groups,
    parameter,
    rate_field,
    regimes_field,
)
from epijax.models._schedules import layers
from epijax.models._state import State, Time, total
from epijax.models._symbols import Symbol
from epijax.models.latent._regimes import Regimes
from epijax.runtime.checkpoint._schema import stored_if_set

_SHARE_TOLERANCE = 1e-6


@stored_if_set("regimes")
class DifferentialInfectivity(AbstractModel):
    """Jiang et al.'s system (1.2), or with `noise_around="endemic"` their (1.3).

    In their symbols `baseline` is S⁰, `turnover` μ, `transmission` β_k, `share` p_k, `progression`
    γ_k and `death_a` δ, which defaults to `turnover`. Only I has classes; S and A are single.

    Around the endemic equilibrium the noise is σ(X − X*). That needs R0 > 1, and its paths may
    truly go negative.
    """

    baseline: Float[Array, ""] = rate_field()
    turnover: Float[Array, ""] = rate_field()
    transmission: Rates = rate_field()
    share: Rates = rate_field(shares=True)
    progression: Rates = rate_field()
    death_a: Float[Array, ""] = rate_field()
    noise_s: Float[Array, ""] = rate_field()
    noise_i: Rates = rate_field()
    noise_a: Float[Array, ""] = rate_field()
    noise_around: Literal["zero", "endemic"] = eqx.field(static=True, default="zero")
    demographic_noise: bool = eqx.field(static=True, default=False)
    regimes: Regimes | None = regimes_field()

    infected: ClassVar = ("I",)

    def __init__(
        self,
        *,
        baseline: Parameter,
        turnover: Parameter,
        transmission: Parameter,
        progression: Parameter,
        share: Values = 1.0,
        death_a: Parameter | None = None,
        noise_s: Parameter = 0.0,
        noise_i: Parameter = 0.0,
        noise_a: Parameter = 0.0,
        noise_around: Literal["zero", "endemic"] = "zero",
        demographic_noise: bool = False,
        regimes: Regimes | None = None,
    ) -> None:
        self.regimes = regimes
        self.demographic_noise = bool(demographic_noise)
        if noise_around not in ("zero", "endemic"):
            raise unknown("noise_around", noise_around, ["zero", "endemic"])
        by_class = {
            "transmission": transmission,
            "share": share,
            "progression": progression,
            "noise_i": noise_i,
        }
        single = {
            "baseline": baseline,
            "turnover": turnover,
            "death_a": by_default("death_a", death_a, "turnover", turnover),
            "noise_s": noise_s,
            "noise_a": noise_a,
        }
        classes = count_groups(by_class)
        for name, value in (by_class | single).items():
            setattr(self, name, parameter(name, value, (classes,) if name in by_class else ()))
        self.noise_around = noise_around

    def __check_init__(self) -> None:
        if layers(self.share) or (self.noise_around == "endemic" and layers(self)):
            raise InputError(
                'share cannot change in time, and with noise_around = "endemic" nothing can.'
            )
        share = concrete_or_none(self.share)
        if share is not None and abs(share.sum() - 1) > _SHARE_TOLERANCE:
            percent = " Give fractions, not percentages." if abs(share.sum() - 100) < 1 else ""
            raise InputError(
                f"share must sum to 1 over the {share.size} class(es), "
                f"but sums to {share.sum():.7g}.{percent}"
            )
        if self.noise_around == "endemic":
            r0 = concrete_or_none(self._r0())
            exits = concrete_or_none(jnp.minimum(self.turnover, self.death_a))
            if exits is not None and not np.all(exits > 0):
                raise InputError('noise_around = "endemic" needs turnover and death_a above 0.')
            if r0 is not None and not r0 > 1:
                raise InputError(
                    f'noise_around = "endemic" needs R0 > 1, but R0 is {r0:.6g}, so there is no '
                    "endemic equilibrium. Raise transmission, or leave noise_around out."
                )

    @property
    def compartments(self) -> dict[str, int]:
        return {"S": 1, "I": self.share.shape[-1], "A": 1}

    def flows(self, t: Time, x: State) -> list[Flow]:
        force = total(self.transmission * x["I"])
        return [
            Flow(None, "S", inflow=self.turnover * self.baseline, name="recruitment"),
            Flow("S", "I", self.share * force, name="infection", infection=True),
            Flow("I", "A", self.progression, name="progression"),
            Flow("S", None, self.turnover, name="death_s"),
            Flow("I", None, self.turnover, name="death_i"),
            Flow("A", None, self.death_a, name="death_a"),
        ]

    def compartment_noise(self, t: Time) -> dict[str, Noise]:
        centred = self.noise_around == "endemic" and not isinstance(t, Symbol)
        around = self._endemic() if centred else {}
        intensity = {"S": self.noise_s, "I": self.noise_i, "A": self.noise_a}
        return {name: Noise(value, around.get(name)) for name, value in intensity.items()}

    def _time_in_class(self) -> Rates:
        return safe_divide(self.share, self.turnover + self.progression)

    def _r0(self) -> Float[Array, ""]:
        return self.baseline * jnp.sum(self.transmission * self._time_in_class())

    def _endemic(self) -> dict[str, Array]:
        # NaN where there is none, so that a traced model, which cannot be refused, cannot mislead.
        susceptible = jnp.where(self._r0() > 1, self.baseline / self._r0(), jnp.nan)
        infectious = self.turnover * (self.baseline - susceptible) * self._time_in_class()
        aids = jnp.sum(self.progression * infectious) / self.death_a
        return {"S": susceptible, "I": infectious, "A": aids}
