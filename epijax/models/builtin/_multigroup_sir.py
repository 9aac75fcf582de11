"""Lin & Jiang's multigroup SIR model with nonlinear incidence."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.core._errors import InputError, unknown
from epijax.core._tracing import concrete_or_none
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
from epijax.models._schedules import resolve
from epijax.models._state import State, Time, mix
from epijax.models.latent._regimes import Regimes
from epijax.runtime.checkpoint._schema import stored_if_set

_INCIDENCE: dict[str, Callable[[Rates, Rates], Rates]] = {
    "bilinear": lambda i, a: i,
    "saturating": lambda i, a: i / (1 + a * i),
    "nonmonotone": lambda i, a: i / (1 + a * i**2),
}


@stored_if_set("regimes")
class MultigroupSIR(AbstractModel):
    """Lin & Jiang's system (3).

    In their symbols `recruitment` is Λ, `transmission` β_kj, `recovery` γ, `death_s`, `death_i`,
    `death_r` are d, ε, δ, and `noise_s`, `noise_i`, `noise_r` are α, β_k, σ. `transmission[k, j]`
    is from the infectious of group j to the susceptible of group k. One number stands for every
    group, and `death_r` defaults to `death_s`.

    `incidence` is φ: "bilinear" I, "saturating" I/(1 + aI) or "nonmonotone" I/(1 + aI²), where a
    is `saturation`; or any JAX function that maps the vector I entry by entry, with φ(0) = 0.
    """

    transmission: Float[Array, "groups groups"] = rate_field()
    recovery: Rates = rate_field()
    recruitment: Rates = rate_field()
    death_s: Rates = rate_field()
    death_i: Rates = rate_field()
    death_r: Rates = rate_field()
    noise_s: Rates = rate_field()
    noise_i: Rates = rate_field()
    noise_r: Rates = rate_field()
    saturation: Rates = rate_field()
    # A name or a plain function is static, so that the model's leaves are all arrays. A module
    # is kept among the leaves, so that its own parameters can be differentiated.
    _fixed_incidence: str | Callable[[Rates], Rates] | None = eqx.field(
        static=True, repr=False, default=None
    )
    _module_incidence: Callable[[Rates], Rates] | None = eqx.field(repr=False, default=None)
    demographic_noise: bool = eqx.field(static=True, default=False)
    regimes: Regimes | None = regimes_field()

    infected: ClassVar = ("I",)

    def __init__(
        self,
        *,
        transmission: Parameter,
        recovery: Parameter,
        recruitment: Parameter = 0.0,
        death_s: Parameter = 0.0,
        death_i: Parameter = 0.0,
        death_r: Parameter | None = None,
        noise_s: Parameter = 0.0,
        noise_i: Parameter = 0.0,
        noise_r: Parameter = 0.0,
        incidence: str | Callable[[Rates], Rates] = "bilinear",
        saturation: Parameter | None = None,
        demographic_noise: bool = False,
        regimes: Regimes | None = None,
    ) -> None:
        self.regimes = regimes
        self.demographic_noise = bool(demographic_noise)
        if not callable(incidence) and incidence not in tuple(_INCIDENCE):
            raise unknown("incidence", incidence, _INCIDENCE)
        if saturation is None and incidence in ("saturating", "nonmonotone"):
            raise InputError(f"The {incidence} incidence needs `saturation`, the a in its formula.")
        rates = {
            "recovery": recovery,
            "recruitment": recruitment,
            "death_s": death_s,
            "death_i": death_i,
            "death_r": by_default("death_r", death_r, "death_s", death_s),
            "noise_s": noise_s,
            "noise_i": noise_i,
            "noise_r": noise_r,
            "saturation": 0.0 if saturation is None else saturation,
        }
        groups = count_groups({"transmission": transmission, **rates})
        self.transmission = parameter("transmission", transmission, (groups, groups))
        for name, value in rates.items():
            setattr(self, name, parameter(name, value, (groups,)))
        is_module = isinstance(incidence, eqx.Module)
        self._fixed_incidence = None if is_module else incidence
        self._module_incidence = incidence if is_module and callable(incidence) else None

    def __check_init__(self) -> None:
        if self.incidence not in ("saturating", "nonmonotone") and np.any(
            concrete_or_none(resolve(self.saturation, 0.0))
        ):  # pyright: ignore[reportArgumentType, reportCallIssue]
            raise InputError(
                'saturation has no effect unless incidence is "saturating" or "nonmonotone". '
                "Choose one of those, or leave saturation out."
            )
        if callable(self.incidence):
            at_zero = concrete_or_none(self.incidence(jnp.zeros(self.recovery.shape[-1])))
            if at_zero is not None and (at_zero.shape != self.recovery.shape or at_zero.any()):
                raise InputError(
                    f"incidence must give one value per group, and 0 at I = 0; it gave {at_zero}."
                )

    @property
    def incidence(self) -> str | Callable[[Rates], Rates]:
        incidence = self._module_incidence or self._fixed_incidence
        assert incidence is not None
        return incidence

    @property
    def compartments(self) -> dict[str, int]:
        return dict.fromkeys("SIR", self.recovery.shape[-1])

    def flows(self, t: Time, x: State) -> list[Flow]:
        force = mix(self.transmission, infectivity(self, x["I"]))
        return [
            Flow(None, "S", inflow=self.recruitment, name="recruitment"),
            Flow("S", "I", force, name="infection", infection=True),
            Flow("I", "R", self.recovery, name="recovery"),
            Flow("S", None, self.death_s, name="death_s"),
            Flow("I", None, self.death_i, name="death_i"),
            Flow("R", None, self.death_r, name="death_r"),
        ]

    def compartment_noise(self, t: Time) -> dict[str, Rates]:
        return {"S": self.noise_s, "I": self.noise_i, "R": self.noise_r}


def infectivity(model: MultigroupSIR, infectious: Rates) -> Rates:
    """φ(I)."""
    if callable(model.incidence):
        return model.incidence(infectious)
    return _INCIDENCE[model.incidence](infectious, model.saturation)
