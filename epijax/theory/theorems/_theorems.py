"""The papers' theorems, evaluated on a model."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from epijax.core._errors import InputError, listing, unknown
from epijax.core._tracing import to_python_scalar
from epijax.models._model import AbstractModel
from epijax.models._schedules import check_covered, resolve, schedules
from epijax.models._state import State
from epijax.models.builtin._differential_infectivity import DifferentialInfectivity
from epijax.models.builtin._multigroup_seir import MultigroupSEIR
from epijax.models.builtin._multigroup_sir import MultigroupSIR
from epijax.models.builtin._noisy_transmission_sir import NoisyTransmissionSIR
from epijax.models.latent._processes import random_parameters
from epijax.runtime._xla import jit_unoptimised
from epijax.theory._equilibria import endemic_state
from epijax.theory.theorems._jiang_et_al import jiang_et_al
from epijax.theory.theorems._lin_jiang import lin_jiang
from epijax.theory.theorems._theorem import Hypothesis, Theorem
from epijax.theory.theorems._tornatore_buccellato import tornatore_buccellato
from epijax.theory.theorems._yang_et_al import yang_et_al
from epijax.theory.theorems._yang_mao import yang_mao

# By exact class: a subclass may have changed the equations that the theorems are about.
_PAPERS: dict[type, tuple[Callable[..., list[Theorem]], ...]] = {
    MultigroupSIR: (lin_jiang,),
    MultigroupSEIR: (yang_mao,),
    DifferentialInfectivity: (jiang_et_al, yang_et_al),
    NoisyTransmissionSIR: (tornatore_buccellato,),
}
# These have no closed form for the endemic equilibrium, so their papers are handed it.
_SEARCHED = (MultigroupSIR, MultigroupSEIR)
_BOUNDED: dict[str, type] = {
    "lin-jiang:3": MultigroupSIR,
    "lin-jiang:5": MultigroupSIR,
    "yang-mao:4.1": MultigroupSEIR,
    "yang-mao:5.1": MultigroupSEIR,
}
BOUNDS = tuple(_BOUNDED)


def _withhold(theorem: Theorem) -> Theorem:
    """NaN for every number, and its gradient, of a theorem that does not apply."""
    factor = jnp.where(theorem.applies, 1, jnp.nan)
    numbers = (theorem.conditions, theorem.value, theorem.details)
    conditions, value, details = jax.tree.map(lambda x: x * factor, numbers)
    return dataclasses.replace(theorem, conditions=conditions, value=value, details=details)


@jit_unoptimised
def _compute(
    model: AbstractModel, only: str | None, fixed: bool, random: bool, *endemic: State
) -> list[Theorem]:
    # The compiler drops the work for the theorems that are not returned.
    found = [theorem for paper in _PAPERS[type(model)] for theorem in paper(model, *endemic)]
    common = (
        *[Hypothesis("parameters that are not random processes", False)] * random,
        Hypothesis("parameters that are constant in time", fixed),
        Hypothesis("no demographic noise", not getattr(model, "demographic_noise", False)),
    )
    found = [dataclasses.replace(t, hypotheses=common + t.hypotheses) for t in found]
    return [_withhold(theorem) for theorem in found if only in (None, theorem.id)]


def _evaluate(model: AbstractModel, only: str | None = None) -> dict[str, Theorem]:
    """Every theorem passes through here, with Python numbers in place of known scalars."""
    fixed = all(layer.pinned is not None for layer in schedules(model))
    random = bool(random_parameters(model))
    check_covered(model, None, None)
    model, endemic = resolve(model, 0.0), []
    if isinstance(model, _SEARCHED):
        # Found outside `_compute`, to share the compiled search with `equilibria`. No bound uses
        # it, so for a bound anything of the right shape will do.
        unused = dict.fromkeys(model.compartments, model.recovery)
        endemic = [unused if only in BOUNDS else endemic_state(model)]
    found = _compute(model, only, fixed, random, *endemic)
    return {
        theorem.id: jax.tree.map(lambda x: to_python_scalar(x) if eqx.is_array(x) else x, theorem)
        for theorem in found
    }


def theorems(model: AbstractModel) -> dict[str, Theorem]:
    """The published theorems about the model's class, by id; none for a model of your own.

    A theorem whose hypotheses fail is still listed: it names them, and its numbers are NaN.

    Returns:
        A dict from the id of each theorem about this kind of model to its `Theorem`, which says
        whether it `applies` and `holds`, and its `conclusion`.

    Examples:
        >>> import epijax as ej
        >>> found = ej.theorems(ej.load_scenario("yang-mao-large-noise").model)
        >>> [bool(found[name].applies) for name in ("yang-mao:4.1", "yang-mao:5.1")]  # R0 > 1
        [True, False]
    """
    if not isinstance(model, AbstractModel):
        raise InputError(f"theorems needs a model, not a {type(model).__name__}.")
    return _evaluate(model) if type(model) in _PAPERS else {}


def extinction_is_global(model: AbstractModel) -> bool:
    """Whether the papers' comparison argument bounds any infection by the linearised one."""
    return type(model) in _PAPERS and not callable(getattr(model, "incidence", None))


def bound(model: AbstractModel, id: str) -> Theorem:
    """The one theorem `id`, whose value is an upper bound c on the growth rate."""
    if id not in BOUNDS:
        raise unknown("bound", id, BOUNDS)
    if _BOUNDED[id] is not type(model):
        own = listing(name for name, kind in _BOUNDED.items() if kind is type(model))
        raise InputError(
            f"The bound {id!r} is for {_BOUNDED[id].__name__}. "
            f"The bounds for {type(model).__name__} are: {own}."
        )
    return _evaluate(model, id)[id]
