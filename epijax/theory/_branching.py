"""The probability of a major outbreak, by the multitype branching process (Allen & Lahodny 2012).

While infection is rare, the infected act independently. One of type j causes new ones of type i at the rate
B_ij, becomes one of type i at the rate M_ij, and leaves its type at the rate v_j: these are the slopes of the
flows. The chance p_j that its line never ends is the largest solution of

    (1 − p_j) (Bᵀp)_j + (Mᵀp)_j − v_j p_j = 0,

which Newton's method reaches from p = 1. With n_j first cases the probability is 1 − Π (1 − p_j)^n_j.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from epijax.core._errors import InputError, warn
from epijax.core._tracing import is_eager
from epijax.models._dynamics import Dynamics
from epijax.models._flows import arrivals, flux
from epijax.models._model import AbstractModel
from epijax.models._parameters import Values
from epijax.models._state import State, add_to
from epijax.runtime._xla import jit_unoptimised
from epijax.solve.checks._pilot import changes_in_time
from epijax.solve.whole._restating import whole_state, why_not_whole, widened

_MOST_TYPES = 2000
_STEPS = 200  # of Newton's method, which at the threshold only halves p in each
_NOTHING = 1e-12  # a chance that is rounding
# Within which an outbreak is decided, and a change that is let pass.
_GENERATIONS, _STEADY = 3, 0.01


@jit_unoptimised
def _slopes(dynamics: Dynamics, y: State) -> tuple[Array, Array, State]:
    """B, M and diag(v); the fluxes of those three without infection; and the drift then."""
    t, infected = jnp.zeros(()), dynamics.structure.infected
    none, unravel = ravel_pytree([jnp.zeros_like(y[name]) for name in infected])

    def state(x: Array) -> State:
        return y | dict(zip(infected, unravel(x), strict=True))

    def fluxes(x: Array) -> Array:
        born, moved, left = ({name: jnp.zeros_like(y[name]) for name in infected} for _ in range(3))
        for flow in dynamics.flows(t, at := state(x)):
            add_to(moved if flow.source in infected else born, flow.target, arrivals(flow, at))
            add_to(left, flow.source, flux(flow, at))
        return jnp.stack([jnp.concatenate(list(part.values())) for part in (born, moved, left)])

    return jax.jacfwd(fluxes)(none), fluxes(none), dynamics.drift(t, state(none))


def _probability(slopes: np.ndarray, first: np.ndarray) -> float:
    born, moved, left = (x.T for x in slopes)
    p = np.ones(len(first))
    for _ in range(_STEPS):
        slope = (1 - p)[:, None] * born - np.diag(born @ p) + moved - left
        step = np.linalg.lstsq(slope, (1 - p) * (born @ p) + (moved - left) @ p)[0]
        p = (p - step).clip(0, 1)
        if np.abs(step).max() < _NOTHING / 100:
            break
    return float(1 - np.prod((1 - np.where(p > _NOTHING, p, 0)) ** first))


def _checked(model: AbstractModel) -> Dynamics:
    dynamics = Dynamics.of(widened(model), drop_zero_noise=True)
    structure = dynamics.structure
    reason = why_not_whole(dynamics, takes_flow_noise=False).partition(". The method")[0]
    if changes_in_time(dynamics):
        reason = (
            reason
            or "rates that change in time, or pulses. Hold the rates with model.at(t) or --at"
        )
    if reason:
        raise InputError(
            f"The branching process cannot take {reason}. Or simulate: `outcomes` of whole individuals has "
            "an extinction probability."
        )
    if not 1 <= sum(structure.sizes[name] for name in structure.infected) <= _MOST_TYPES:
        raise InputError(
            f"The branching process needs 1 to {_MOST_TYPES:,} infected compartments and groups."
        )
    return dynamics


def outbreak_probability(model: AbstractModel, initial: Mapping[str, Values]) -> float:
    """The probability that the infected in `initial` start a major outbreak, in a large population.

    The uninfected are held as they are in `initial`.

    Returns:
        One minus the probability that the infection fades out while it is rare.

    Examples:
        >>> import epijax as ej
        >>> model = ej.MultigroupSIR(transmission=1e-6, recovery=0.1)  # R0 = 10
        >>> round(ej.outbreak_probability(model, {"S": 1e6, "I": 1}), 6)
        0.9
    """
    if not is_eager((model, initial)):
        raise InputError(
            "outbreak_probability cannot run under a JAX transformation. Call it directly."
        )
    with jax.enable_x64(True):
        dynamics = _checked(model)
        y = jax.device_get(whole_state(dynamics, initial))
        slopes, imported, drift = jax.device_get(_slopes(dynamics, y))
        first = np.concatenate([y[name] for name in dynamics.structure.infected])
        if not first.any():
            raise InputError(
                "Nobody is infected at the start. Give the first cases, such as I = 1."
            )
        if not (np.isfinite(slopes).all() and slopes.min() >= 0):
            raise InputError(
                "Where infection is rare, some flow does not grow in proportion to it, so there is no "
                "branching process. Look for a negative rate, or a power of the infected below 1."
            )
        found, stay = (
            _probability(slopes, first),
            np.linalg.pinv(slopes[2] - slopes[1]).sum(0).max(),
        )
        later = {
            name: np.maximum(x + _GENERATIONS * stay * drift[name], 0) for name, x in y.items()
        }
        moved = _probability(np.nan_to_num(_slopes(dynamics, later)[0]), first)
    if imported[0].any():
        warn(
            "Infections also arrive from outside. The probability of an outbreak is of the first cases alone."
        )
    elif abs(moved - found) > _STEADY:
        warn(
            f"The uninfected change while an outbreak is being decided: {_GENERATIONS} generations later its "
            f"probability would be about {moved:.2g}, not {found:.2g}. Simulate whole individuals instead."
        )
    return found
