"""Priors on free knobs: as penalties on the log-likelihood, and as a density for a posterior."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.core._errors import InputError, error_context, listing, unknown
from epijax.inference.parameters._space import FreeParameter, ParameterSpace

_FORMS = {
    "normal": "[mean, sd], with an sd above 0",
    "lognormal": "[median, sd of the logarithm], with a median and an sd above 0",
    "walk": "sd, with an sd above 0",
    "uniform": "[low, high], the lower first",
    "gamma": "[shape, rate], both above 0",
    "beta": "[a, b], both above 0",
}
_IN_LOGARITHMS = ("lognormal", "walk")
_TO_THE_POINT, _FROM_THE_LOGARITHM = "jacobian", "logarithm"


class Prior(NamedTuple):
    """`centre` and `sd` are the two numbers of its form."""

    part: FreeParameter
    kind: str | Callable[[Array], Any]
    centre: float
    sd: float


def _numbers(kind: str, numbers: Any) -> tuple[float, float]:
    if kind not in _FORMS:
        raise unknown("prior", kind, _FORMS)
    try:
        first, second = (1.0, float(numbers)) if kind == "walk" else map(float, numbers)
    except (TypeError, ValueError):
        first = second = math.nan
    sound = first < second if kind == "uniform" else second > 0 and (kind == "normal" or first > 0)
    if not (sound and math.isfinite(first + second)):
        raise InputError(f"{kind} takes {_FORMS[kind]}; not {numbers!r:.60}.")
    return first, second


def _forms(stated: Any) -> dict[str, tuple[float, float]]:
    if not (isinstance(stated, Mapping) and stated and len(set(stated) - {"walk"}) <= 1):
        raise InputError(
            "Write it as { normal = [mean, sd] }, { lognormal = [median, sd] } or { walk = sd }; or as "
            "uniform, gamma or beta. Only walk can stand beside another."
        )
    return {kind: _numbers(kind, numbers) for kind, numbers in stated.items()}


def implied_bounds(stated: Mapping[str, Any], bounds: Mapping[str, Any]) -> dict[str, Any]:
    """`bounds`, and for knobs without any those that a prior sets."""
    found = {}
    for text, entry in stated.items():
        with error_context(f"The prior on {text}"):
            forms = {} if callable(entry) else _forms(entry)
        if "uniform" in forms or "beta" in forms:
            found[text] = forms.get("uniform", (0, 1))
    return found | dict(bounds)


def _prior(space: ParameterSpace, part: FreeParameter, kind: str, numbers: tuple) -> Prior:
    low, high = space.shown.low[part.span], space.shown.high[part.span]
    if kind in ("uniform", "beta"):
        ends = numbers if kind == "uniform" else (0, 1)
        if np.any(low < ends[0]) or np.any(high > ends[1]):
            raise InputError(
                f"Its bounds must lie within {ends[0]:g} and {ends[1]:g}. Leave them out."
            )
    if kind not in ("normal", "uniform") and not (
        np.all(low >= 0) and space.start[part.span].all()
    ):
        raise InputError(f"{kind} is for values above 0. Use normal.")
    if kind == "walk" and (*part.shape, 1)[int(part.separate)] < 2:
        raise InputError(
            "walk is for a knob with several entries in a row, such as a spline's values."
        )
    return Prior(part, kind, *numbers)


def make_priors(space: ParameterSpace, stated: Mapping[str, Any]) -> tuple[Prior, ...]:
    found = []
    for text, entry in stated.items():
        with error_context(f"The prior on {text}"):
            part = space.part(text)
            if callable(entry):
                found.append(Prior(part, entry, 0, 1))
            else:
                found += [_prior(space, part, *form) for form in _forms(entry).items()]
    return tuple(found)


def as_density(space: ParameterSpace, priors: tuple[Prior, ...]) -> tuple[Prior, ...]:
    """With the Jacobians that make `log_prior` a density of the unconstrained point. It must be proper."""
    kinds = {part: {prior.kind for prior in priors if prior.part == part} for part in space.parts}
    if lacking := [part.knob.text for part, own in kinds.items() if own <= {"walk"}]:
        raise InputError(
            f"A posterior needs a proper prior on every free knob, and {listing(lacking)} has none. Under "
            f'[fit], write such as priors."{lacking[0]}" = {{ lognormal = [median, sd] }}. Bounds alone are '
            "no prior: use uniform. A walk leaves the level free, and needs another prior beside it."
        )
    logs = [
        Prior(part, _FROM_THE_LOGARITHM, 0, 1) for part, own in kinds.items() if "lognormal" in own
    ]
    return *priors, *logs, Prior(space.parts[0], _TO_THE_POINT, 0, 1)


def log_prior(
    space: ParameterSpace, priors: tuple[Prior, ...], point: Float[Array, " free"]
) -> Float[Array, ""]:
    """Up to a constant. A lognormal prior is normal in the logarithm, so its mode is its median."""
    settings, found = space.settings(space.entries(point)), jnp.zeros((), point.dtype)
    for part, kind, first, second in priors:
        x = settings[part.knob.text]
        if callable(kind):
            logs = kind(x)
        elif kind == _TO_THE_POINT:
            logs = space.log_jacobian(point)
        elif kind == _FROM_THE_LOGARITHM:
            logs = -jnp.log(x)
        elif kind in ("gamma", "beta"):
            logs = (first - 1) * jnp.log(x) + (
                -second * x if kind == "gamma" else (second - 1) * jnp.log1p(-x)
            )
        elif kind == "uniform":
            continue
        else:
            away = jnp.log(x / first) if kind in _IN_LOGARITHMS else x - first
            away = jnp.diff(away, axis=int(part.separate)) if kind == "walk" else away
            logs = -((away / second) ** 2) / 2
        found = found + jnp.sum(logs)
    return found
