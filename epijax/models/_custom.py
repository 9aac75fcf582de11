"""A model whose flows are expressions, as a scenario's `[structure]` states them."""

import equinox as eqx
from jaxtyping import Array, Float

from epijax.models._arrays import check_values
from epijax.models._blueprint import Blueprint
from epijax.models._custom_checks import check_parameters
from epijax.models._expression import TIME, Value
from epijax.models._flows import Flow, State, Time
from epijax.models._model import AbstractModel
from epijax.models._schedules import Clock


class CustomModel(AbstractModel):
    """A scenario's own model. `period`, if any, is that with which expressions in `t` repeat."""

    parameters: dict[str, Array]
    clock: Clock | Float[Array, ""] | None
    blueprint: Blueprint = eqx.field(static=True, repr=False)
    demographic_noise: bool = eqx.field(static=True, default=False)
    period: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        for name, value in self.parameters.items():
            if eqx.is_array(value):
                check_values(name, value, signed=True)
        check_parameters(self.blueprint, self.parameters, self.period)

    @property
    def compartments(self) -> dict[str, int]:
        return dict(self.blueprint.sizes)

    @property
    def infected(self) -> tuple[str, ...]:
        return self.blueprint.infected

    def flows(self, t: Time, x: State) -> list[Flow]:
        values = self._values() | x
        return [
            Flow(
                flow.source,
                flow.target,
                name=flow.name,
                infection=flow.infection,
                **{term.part: self.blueprint.value(term, values) for term in flow.terms},
            )
            for flow in self.blueprint.flows
        ]

    def compartment_noise(self, t: Time) -> dict[str, Value]:
        values = self._values()
        return {name: self.blueprint.value(term, values) for name, term in self.blueprint.noise}

    def _values(self) -> dict:
        # The clock and not the argument, so that the engine knows whether time matters.
        return self.parameters | {TIME: self.clock}
