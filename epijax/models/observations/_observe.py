"""How a column of data arises from a model's state."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax.core._checks import as_array, check_values
from epijax.core._errors import InputError, error_context, listing, unknown
from epijax.core._tracing import concrete_or_none
from epijax.models.observations._counts import Cells, floor
from epijax.models.observations._distributions import NAMED
from epijax.runtime._accelerators import if_needed

EXACT = "exact"
DISTRIBUTIONS = (*NAMED, EXACT)


class Observe(eqx.Module):
    """The data in `column` have the mean μ = `reporting` × `of`, and the given distribution.

    Args:
        column: the data's column, or one for each group.
        of: a compartment (its level) or a named flow (its total over the reporting interval), one
            group of either ("I[0]"), or a sum ("E,I"). Data without groups get the sum over groups.
            Or a JAX function `of(t, x)`, where `x` holds the compartments and the flows' totals.
        distribution: "poisson"; "negative-binomial", with variance μ + μ²/`size`; "normal", with
            variance `sd`² + (`cv` μ)²; "lognormal", whose logarithm has the standard deviation `sd`;
            "binomial", whose chance is `reporting`; "discretised-normal", with variance
            μ (1 − `reporting`) + (`cv` μ)²; "exact"; or a JAX function
            `log_density(value, mean, **parameters)`, by group.
        sample: for forecasts with a function as the distribution, `sample(generator, mean,
            **parameters)`, which draws with a NumPy generator.
        parameters: `reporting`, 1 by default, and the distribution's own, each one number or one
            per group. Their knobs are named as in `observe.cases.reporting`.
    """

    column: str | tuple[str, ...] = eqx.field(static=True)
    of: str | Callable[..., Array] = eqx.field(static=True)
    distribution: str | Callable[..., Array] = eqx.field(static=True)
    sample: Callable[..., Any] | None = eqx.field(static=True, repr=False)
    parameters: dict[str, Array]

    def __init__(
        self,
        column: str | Sequence[str],
        of: str | Callable[..., Array],
        distribution: str | Callable[..., Array],
        *,
        sample: Callable[..., Any] | None = None,
        **parameters: Any,
    ) -> None:
        names = tuple(column) if isinstance(column, list | tuple) else (column,)
        if not names or not all(isinstance(name, str) and name for name in names):
            raise InputError(f"column must be a name or a list of names, not {column!r:.60}.")
        if not (isinstance(of, str) or callable(of)):
            raise InputError(f"of must name a compartment or a flow, not {of!r:.60}.")
        self.column = names if names[1:] else names[0]  # pyright: ignore[reportAttributeAccessIssue]
        self.of, self.distribution, self.sample = of, distribution, sample
        stated = parameters if distribution == EXACT else {"reporting": 1.0} | parameters
        self.parameters = {name: jnp.asarray(as_array(name, x)) for name, x in stated.items()}

    def __check_init__(self) -> None:
        with error_context(f"Observing {self.label}"):
            own = callable(self.distribution)
            if not own:
                _check_names(str(self.distribution), list(self.parameters))
            for name, value in self.parameters.items():
                check_values(name, value, signed=own and name != "reporting")
                values = concrete_or_none(value)
                if not own and value.ndim > 1:
                    raise InputError(f"{name} must be one number, or one per group.")
                if not own and values is not None and not values.all():
                    raise InputError(f"{name} must be above 0.")
                if name == "reporting" and self._thins and values is not None and values.max() > 1:
                    raise InputError(
                        f"reporting is {values.max():g}, but in the distribution {self.distribution} it is a "
                        "chance, at most 1."
                    )

    @property
    def _thins(self) -> bool:
        return self.distribution in NAMED and NAMED[self.distribution].thins

    @property
    def label(self) -> str:
        return self.column if isinstance(self.column, str) else ", ".join(self.column)

    def _knob(self, parameter: str) -> str:
        first = self.column if isinstance(self.column, str) else self.column[0]
        return "observe." + re.sub(r"\W", "_", first) + "." + parameter


def _check_names(distribution: str, given: list[str]) -> None:
    if distribution not in DISTRIBUTIONS:
        raise unknown("distribution", distribution, DISTRIBUTIONS)
    needed = NAMED[distribution].parameters if distribution in NAMED else ()
    allowed = () if distribution == EXACT else ("reporting", *needed)
    if extra := [name for name in given if name not in allowed]:
        raise InputError(
            f"The distribution {distribution} does not take {listing(extra)}. Its parameters are: "
            f"{listing(allowed)}."
        )
    if needed and not set(needed) & set(given):
        raise InputError(f"The distribution {distribution} needs {' or '.join(needed)}. Add it.")


def check_observations(observe: Any) -> tuple[Observe, ...]:
    found: tuple[Any, ...] = tuple(observe) if isinstance(observe, list | tuple) else (observe,)
    if not all(isinstance(entry, Observe) for entry in found):
        raise InputError("observe must be an epijax.Observe, or a list of them.")
    names = [entry._knob("") for entry in found]
    for entry, name in zip(found, names, strict=True):
        entry.__check_init__()
        if names.count(name) > 1:
            raise InputError(
                f"The column {entry.label} is observed twice. Give each observation a column of "
                "its own."
            )
    return found


def own_parameters(observe: Observe) -> dict[str, Array]:
    return {
        name: x for name, x in observe.parameters.items() if name != "reporting" or observe._thins
    }


def log_density(
    observe: Observe, lower: Cells, upper: Cells, mean: Cells, censored: bool
) -> Float[Array, ""]:
    """Of one row, whose missing cells are NaN. Only if `censored` may a cell's bounds differ."""
    p, seen, exact = own_parameters(observe), ~jnp.isnan(lower), lower == upper
    # Stand-ins where a value will not be used keep the gradient finite.
    y = jnp.where(exact, lower, 1)
    if callable(observe.distribution):
        found = observe.distribution(y, jnp.where(seen, mean, 1), **p)
        return jnp.sum(jnp.where(seen, found, 0))
    law = NAMED[observe.distribution]
    p = {name: jnp.asarray(x, mean.dtype) for name, x in p.items()}
    # The floor keeps y/mean and its like, in the gradient, finite.
    usable = law.signed | (mean > floor(mean))
    safe = jnp.where(usable & seen, mean, 1)
    found = law.log_density(y, safe, p)
    if censored:
        ranged = seen & ~exact
        ends = jnp.where(ranged, lower, 0), jnp.where(ranged, upper, jnp.inf)
        found = if_needed(
            ranged.any(),
            lambda exact: jnp.where(ranged, law.log_between(*ends, safe, p), exact),
            found,
        )
    certainly_0 = jnp.where((lower <= 0) & (mean >= 0), 0, -jnp.inf)
    # An undefined mean stays so, for the filter to report.
    certainly_0 = jnp.where(jnp.isnan(mean), jnp.nan, certainly_0)
    return jnp.sum(jnp.where(seen, jnp.where(usable, found, certainly_0), 0))
