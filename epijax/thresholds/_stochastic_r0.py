"""`stochastic_r0`: the number R by which transmission must be divided for a growth rate of 0.

With λ(k) the growth rate when the rates of new infections are multiplied by k, and all noise is left as
it is, R = 1/k where λ(k) = 0. λ rises with k, so the root is found by Newton's method within a
bracket, with slopes from differences on common noise. Its error is that of λ over the slope.
"""

import math

import numpy as np
from jaxtyping import PRNGKeyArray

from epijax.core._checks import check_positive
from epijax.core._errors import InputError, warn
from epijax.core._estimates import Estimate
from epijax.core._progress import progress
from epijax.core._tracing import is_eager
from epijax.models._model import AbstractModel
from epijax.models._structure import describe
from epijax.solve.random._threefry import check_key, fold_in
from epijax.theory._disease_free import Initial
from epijax.theory._r0 import r0
from epijax.thresholds.lyapunov._adaptive_runs import estimate_growth
from epijax.thresholds.lyapunov._cautions import cautions
from epijax.thresholds.lyapunov._linearised_system import linearise
from epijax.thresholds.lyapunov._run_length import AccuracyTarget
from epijax.thresholds.search._objective import ROUGH

_NUDGE = 0.01  # of the factor, for a slope
_WIDEST_MOVE = 8  # times the factor, in one step
_CLOSE = 0.01  # of the factor: after a step this short, the next one's curvature is of no account
_MOST_STEPS = 16


def stochastic_r0(
    model: AbstractModel,
    initial: Initial = None,
    *,
    key: PRNGKeyArray,
    precision: float | None = None,
) -> Estimate:
    """The factor by which transmission must be divided to bring the growth rate to 0.

    It is above 1 just where a rare infection invades, and is R0 if there is no noise. The rates of the
    flows marked as infections are divided, and every noise is left as it is.

    Args:
        initial: needed only for a closed population.
        precision: the standard error to aim for.

    Returns:
        Its `value` and `stderr`. It is infinite if infection grows even without transmission.

    Examples:
        >>> import jax, epijax as ej
        >>> model = ej.NoisyTransmissionSIR(transmission=0.9, recovery=0.1, turnover=0.2, noise=0.5)
        >>> print(f"{ej.stochastic_r0(model, key=jax.random.key(0)).value:.1f}")  # 0.9/(0.3 + 0.5²/2)
        2.1
    """
    check_key(key)
    if not is_eager((model, initial, key)):
        raise InputError(
            "The stochastic R0 is found by a search, which cannot run under a JAX transformation. "
            "`threshold` on a factor of transmission has derivatives."
        )
    precision = None if precision is None else float(check_positive("precision", precision))
    plain, system = float(r0(model, initial)), linearise(model, initial, 1.0)
    if not (describe(model).is_random or system.unstable) or plain == 0:
        return Estimate(plain, 0.0)
    factor, low, high = 1 / plain if plain < math.inf else 1.0, 0.0, math.inf
    rough, target = True, AccuracyTarget()
    with progress("Stochastic R0", None):
        for step in range(_MOST_STEPS):
            system = linearise(model, initial, factor)
            found = estimate_growth(
                system, fold_in(key, step), target, None, looseness=ROUGH if rough else 1.0
            )
            nearby = found.on_same_noise(linearise(model, initial, factor * (1 + _NUDGE)))
            value, error = float(found.found.value), float(found.stderr)
            slope = (float(np.mean(nearby)) - value) / (factor * _NUDGE)
            move = -value / slope if slope > 0 else -math.copysign(math.inf, value)
            close = slope > 0 and abs(move) < max(_CLOSE * factor, 2 * error / slope)
            if close and not rough and factor + move > 0:
                for shortcoming in (x for x, flag in found.flags.items() if flag):
                    warn(
                        f"The growth rate behind this result is in doubt, because {shortcoming.value[0]}."
                    )
                for caution in cautions(model, system.cautions):
                    warn(caution)
                return Estimate(1 / (factor + move), error / slope / (factor + move) ** 2)
            if close:
                rough, target = False, AccuracyTarget(precision and precision * slope * factor**2)
            elif abs(value) > 3 * error:
                low, high = (factor, high) if value < 0 else (low, factor)
            factor = float(np.clip(factor + move, factor / _WIDEST_MOVE, factor * _WIDEST_MOVE))
            factor = factor if low < factor < high else (low + high) / 2
    if low == 0 and high < math.inf:
        return Estimate(math.inf, 0.0)
    raise InputError(
        "No factor on transmission was found at which the growth rate is 0. Check that the flows marked "
        "`infection` raise it, with `threshold` on a rate of transmission."
    )
