"""A model whose flows are expressions, as a scenario's `[structure]` states them."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from epijax.core._checks import check_values
from epijax.models._flows import Flow
from epijax.models._model import AbstractModel
from epijax.models._parameters import regimes_field
from epijax.models._schedules import Clock
from epijax.models._state import State, Time
from epijax.models._symbols import Symbol
from epijax.models.events._jumps import Jump
from epijax.models.events._pulses import Pulse
from epijax.models.expressions._checks import check_parameters
from epijax.models.expressions._expression import MARK, TIME, Value
from epijax.models.expressions._spec import ModelSpec, Term
from epijax.models.latent._regimes import Regimes
from epijax.models.noise._motions import CALCULI, Pair
from epijax.runtime.checkpoint._schema import stored_as, stored_if_set


def _by_part(terms: Sequence[Term], value: Callable[[Term], Any]) -> dict[str, Any]:
    """The values of `terms`, with those of named motions gathered in a dict."""
    named = {term.motion: value(term) for term in terms if term.motion}
    parts = {term.part: value(term) for term in terms if not term.motion}
    return parts | {"noise": named} if named else parts


@stored_as("custom model", "parameters clock spec demographic_noise period")
@stored_if_set("regimes")
class CustomModel(AbstractModel):
    """A scenario's own model. `period`, if any, is that with which expressions in `t` repeat."""

    parameters: dict[str, Array]
    clock: Clock | Float[Array, ""] | None
    spec: ModelSpec = eqx.field(static=True, repr=False)
    demographic_noise: bool = eqx.field(static=True, default=False)
    period: float | None = eqx.field(static=True, default=None)
    regimes: Regimes | None = regimes_field()

    def __check_init__(self) -> None:
        for name, value in self.parameters.items():
            if eqx.is_array(value):
                check_values(name, value, signed=True)
        check_parameters(self.spec, self.parameters, self.period)

    @property
    def compartments(self) -> dict[str, int]:
        return dict(self.spec.sizes)

    @property
    def infected(self) -> tuple[str, ...]:
        return self.spec.infected

    @property
    def brownian(self) -> dict[str, int]:
        return dict(self.spec.brownian)

    @property
    def calculus(self) -> str:
        return CALCULI[self.spec.stratonovich]

    def correlation(self, t: Time) -> dict[Pair, Value]:
        return {pair: self._evaluator(t, {})(term) for pair, term in self.spec.correlation}

    def flows(self, t: Time, x: State) -> list[Flow]:
        return [
            Flow(
                flow.source,
                flow.target,
                name=flow.name,
                infection=flow.infection,
                **_by_part(flow.terms, self._evaluator(t, x)),
            )
            for flow in self.spec.flows
        ]

    def compartment_noise(self, t: Time) -> dict[str, Any]:
        def intensity(term: Term) -> Any:
            if term.expression.names.isdisjoint(self.compartments):
                return self._evaluator(t, {})(term)
            return lambda x: self._evaluator(t, x)(term)

        return {
            name: _by_part([term for own, term in self.spec.noise if own == name], intensity)[
                "noise"
            ]
            for name in dict(self.spec.noise)
        }

    def levy_jumps(self, t: Time) -> list[Jump]:
        value = self._evaluator(t, {})

        def size(term: Term, marked: bool) -> Any:
            if not (marked and MARK in term.expression.names):
                return value(term)
            return lambda mark: self._evaluator(t, {MARK: mark})(term)

        return [
            Jump(
                value(rate),
                {name: size(term, bool(mark)) for name, term in sizes},
                compensated,
                mark,
            )
            for rate, sizes, compensated, mark in self.spec.jumps
        ]

    def exact_pulses(self, t: Time, x: State) -> list[Pulse]:
        return [
            Pulse(
                pulse.source,
                pulse.target,
                name=pulse.name,
                times=None if pulse.times is None else self.parameters[pulse.times],
                **_by_part(pulse.terms, self._evaluator(t, x)),
            )
            for pulse in self.spec.pulses
        ]

    def _evaluator(self, t: Time, x: State) -> Callable[[Term], Any]:
        if isinstance(t, Symbol):
            return self._written
        # The clock and not the argument, so that the engine knows whether time matters.
        values: dict = self.parameters | {TIME: self.clock} | x
        return lambda term: self.spec.value(term, values)

    def _written(self, term: Term) -> Symbol:
        """A number that a table holds is shown, and not its knob's name."""
        text = term.expression.text
        number = None if text.isidentifier() else self.parameters.get(text)
        return Symbol(f"{float(number):.10g}" if eqx.is_array(number) else text)  # pyright: ignore[reportArgumentType]
