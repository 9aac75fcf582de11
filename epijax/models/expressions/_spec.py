"""A custom model without its numbers: which expression stands where."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from epijax.core._errors import InputError, error_context
from epijax.models.expressions._expression import Expression, Value
from epijax.runtime.checkpoint._schema import stored_if_set


@stored_if_set("motion")
class Term(NamedTuple):
    """An expression, and its place in the scenario for messages. `part` is its key there."""

    place: str
    part: str
    expression: Expression
    motion: str | None = None  # of a noise, if it is named

    @property
    def signed(self) -> bool:
        return self.part not in ("rate", "inflow", "share", "amount")


class WrittenFlow(NamedTuple):
    source: str | None
    target: str | None
    name: str | None
    infection: bool
    terms: tuple[Term, ...]


class WrittenJump(NamedTuple):
    rate: Term
    sizes: tuple[tuple[str, Term], ...]
    compensated: bool
    mark: str | None


class WrittenPulse(NamedTuple):
    source: str | None
    target: str | None
    name: str | None
    terms: tuple[Term, ...]
    times: str | None  # the name of the parameter that lists them


@stored_if_set("brownian correlation stratonovich jumps pulses")
class ModelSpec(NamedTuple):
    """All of a custom model but its numbers. Equal texts give equal blueprints."""

    sizes: tuple[tuple[str, int], ...]
    infected: tuple[str, ...]
    groups: int
    flows: tuple[WrittenFlow, ...]
    noise: tuple[tuple[str, Term], ...]
    brownian: tuple[tuple[str, int], ...] = ()
    correlation: tuple[tuple[tuple[str, str], Term], ...] = ()
    stratonovich: bool = False
    jumps: tuple[WrittenJump, ...] = ()
    pulses: tuple[WrittenPulse, ...] = ()

    def terms(self) -> Iterator[Term]:
        for flow in (*self.flows, *self.pulses):
            yield from flow.terms
        for jump in self.jumps:
            yield from (jump.rate, *(term for _, term in jump.sizes))
        for _, term in (*self.noise, *self.correlation):
            yield term

    def value(self, term: Term, values: Mapping[str, Array]) -> Value:
        with error_context(term.place):
            value = term.expression(values, self.groups)
            if term.part == "between":
                if self.groups > 1 and np.ndim(value) != 2:
                    raise InputError(
                        "It must be a matrix, whose entry [k, j] is from group j to group k."
                    )
            elif np.ndim(value) == 2:
                raise InputError("It is a matrix. Apply it to a compartment with `@`.")
        return value
