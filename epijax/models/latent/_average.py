"""A switching model without its randomness: each flow averaged over the chain's stationary law.

That is the model's limit as the switching quickens (Khasminskii 1968).
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from epijax.core._types import Vector
from epijax.models._flows import Flow
from epijax.models._state import LATENT, State, Time
from epijax.models._statement import AbstractStatement
from epijax.models.events._pulses import Pulse
from epijax.models.latent._processes import REGIME, chain, given


class _RegimeAverage(AbstractStatement):
    each: tuple[Any, ...]  # the model in each regime
    weights: Vector

    @property
    def compartments(self) -> Any:
        return self.each[0].compartments

    @property
    def infected(self) -> Sequence[str]:
        return self.each[0].infected

    def _mean(self, parts: Sequence[Any]) -> Any:
        # About the first, so that what does not switch stays exactly as it is.
        def mean(first: Any, *others: Any) -> Any:
            pairs = zip(self.weights[1:], others, strict=True)
            return first + sum(w * (jnp.asarray(x) - first) for w, x in pairs)

        return jax.tree.map(mean, *map(list, parts))

    def flows(self, t: Time, x: State) -> list[Flow]:
        return self._mean([model.flows(t, x) for model in self.each])

    def compartment_noise(self, t: Time) -> dict[str, Vector]:
        return {}

    def exact_pulses(self, t: Time, x: State) -> list[Pulse]:
        return self._mean([model.exact_pulses(t, x) for model in self.each])


def averaged_over_regimes(model: AbstractStatement) -> AbstractStatement:
    regimes = chain(model)
    if regimes is None:
        return model
    weights = regimes._limit()[0]
    states = [{LATENT + REGIME: jnp.full(1, k, weights.dtype)} for k in range(len(weights))]
    return _RegimeAverage(each=tuple(given(model, y) for y in states), weights=weights)
