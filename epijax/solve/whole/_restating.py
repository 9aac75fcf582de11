"""From a model as stated to what whole individuals can follow, and the refusal of the rest."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from epijax.core._errors import InputError, warn
from epijax.core._tracing import concrete_or_none, detach, float_type, has_tracer
from epijax.models._dynamics import Dynamics
from epijax.models._state import State, uneven_state
from epijax.models.noise._base import AbstractEffect
from epijax.runtime._xla import jit_unoptimised
from epijax.solve.random._samplers import LARGEST
from epijax.solve.whole._base import AbstractWholeSolver
from epijax.solve.whole._euler_multinomial import Counts
from epijax.solve.whole._gillespie import Gillespie

T = TypeVar("T")
P = ParamSpec("P")

WHOLE_SOLVERS: dict[str, type[AbstractWholeSolver]] = {"counts": Counts, "gillespie": Gillespie}
AS_A_DIFFUSION = (
    "the same flows as a diffusion. That leaves out the chance of individuals, by which even a growing "
    "outbreak can fade out. It also takes any noise on a rate as Gaussian and not gamma, which can change "
    "the growth rate's sign."
)
_ROUNDING = 1e-9  # within which a count such as 0.07 × 100 is whole
_EXACT_IN_FLOAT32 = 2**24


def in_float64_if_whole(function: Callable[P, T]) -> Callable[P, T]:
    """Turn float64 on for a call whose `method`, or else whose first argument's, counts individuals.

    A caller in float32 gets NumPy's arrays, which unlike JAX's keep their digits when they are used.
    """

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        first = args[0] if args else kwargs.get("model", kwargs.get("fit"))
        method = kwargs.get("method") or getattr(first, "_method", None)
        if jax.config.read("jax_enable_x64") or not (
            isinstance(method, str) and method in WHOLE_SOLVERS
        ):
            return function(*args, **kwargs)
        with jax.enable_x64(True):
            found = function(*args, **kwargs)
        return found if has_tracer(found) else _in_numpy(found)

    return run


def _in_numpy(tree: T) -> T:
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def widened(tree: T) -> T:
    assert jax.config.read("jax_enable_x64"), "the caller needs `in_float64_if_whole`"
    with jax.ensure_compile_time_eval():
        narrow = [
            x for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x) and x.dtype != "float64"
        ]
        wide = {id(x): jnp.asarray(x, jnp.float64) for x in narrow}
    return jax.tree.map(lambda x: wide.get(id(x), x), tree) if wide else tree


def without_derivative(tree: T) -> T:
    """`tree`, whose derivative raises an error, where it would be 0."""

    @jax.custom_jvp
    def same(x: Array) -> Array:
        return x

    @same.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        raise InputError(
            "Whole individuals have no pathwise gradient, since a count changes in jumps. Differentiate the "
            'diffusion (the method "positive" with demographic_noise), or take differences of means. '
            "epijax.fit and epijax.posterior need no gradient."
        )

    return jax.tree.map(lambda x: same(x) if has_tracer(x) and eqx.is_inexact_array(x) else x, tree)


@jit_unoptimised
def _amplitudes(dynamics: Dynamics, y: State) -> list[Array]:
    return dynamics.amplitudes(jnp.zeros((), float_type(y)), y)


def _present(dynamics: Dynamics, effects: list[AbstractEffect]) -> list[AbstractEffect]:
    """Those that are known not to be 0. A step fails its path if it meets any other."""
    if not effects or has_tracer(dynamics := detach(dynamics)):
        return []
    y = jax.tree.map(
        lambda x: x.astype(float_type(dynamics)), uneven_state(dynamics.structure.sizes, 100)
    )
    with jax.ensure_compile_time_eval():
        amplitudes = dict(zip(dynamics.structure.effects, _amplitudes(dynamics, y), strict=True))
    return [effect for effect in effects if np.any(concrete_or_none(amplitudes[effect]))]


def why_not_whole(dynamics: Dynamics, takes_flow_noise: bool) -> str:
    """What the model has that whole individuals cannot follow, with the remedy. Empty if nothing."""
    structure = dynamics.structure
    if getattr(dynamics.model, "_in_fractions", False):
        return "a model in fractions of the population. Write it as a custom model in counts"
    if structure.jumps:
        return "Lévy jumps, which scale a compartment. Leave them out, or use a pulse"
    if structure.latents and not takes_flow_noise:
        return f'the random parameter {structure.latents[0][0]}. The method "counts" can'

    def reason(effect: AbstractEffect) -> str:
        if effect.when_whole == "chance":
            return ""
        if effect.when_whole == "refused":
            return "noise on a compartment ({}), which no flow accounts for. Set it to 0, or put it on a flow"
        if effect.driven_by is not None:
            return f"the named motion {effect.driven_by} on {{}}. Give each flow a noise of its own"
        if structure.stratonovich:
            return "Stratonovich's reading of the noise on {}. Leave out `calculus`"
        return (
            "" if takes_flow_noise else 'noise on {}. Set it to 0. The method "counts" can take it'
        )

    found = _present(dynamics, [effect for effect in structure.effects if reason(effect)])
    return reason(found[0]).format(found[0].place) if found else ""


def for_whole_individuals(dynamics: Dynamics, solver: AbstractWholeSolver, name: str) -> Dynamics:
    if reason := why_not_whole(dynamics, solver.takes_flow_noise):
        raise InputError(f'The method "{name}" counts whole individuals, and cannot take {reason}.')
    return Dynamics(dynamics.model, dynamics.structure.of_whole_individuals())


def is_whole(x: Any) -> Any:
    return (abs(x - x.round()) <= _ROUNDING) & (x < LARGEST)


def whole_state(dynamics: Dynamics, initial: Mapping[str, Any]) -> State:
    """Checked. Under a JAX transformation, paths that start from a fraction fail."""
    y = dynamics.state(initial)
    for name, x in y.items():
        if (known := concrete_or_none(initial.get(name, x))) is None:
            continue
        if np.any(known >= LARGEST):
            raise InputError(
                f"The initial {name} is {known.max():.3g}, but whole individuals are counted only below "
                '2⁵³. Use the method "positive", which is as good at that size.'
            )
        if not np.all(is_whole(known)):
            raise InputError(
                f"The initial {name} is {known[~is_whole(known)].flat[0]:.12g}, but whole individuals need "
                "whole numbers. Round it. If the model is in fractions, write it in counts: "
                "multiply the state by the population N, and divide the rate of infection by N."
            )
        if known.dtype == np.float32 and known.max() > _EXACT_IN_FLOAT32:
            warn(
                f"The initial {name} came in float32, which rounds counts above {_EXACT_IN_FLOAT32:,}. "
                'Give it as plain numbers, or first call jax.config.update("jax_enable_x64", True).'
            )
    return {name: jnp.where(is_whole(x), x.round(), jnp.nan) for name, x in y.items()}
