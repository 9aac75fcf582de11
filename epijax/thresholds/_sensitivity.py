"""`sensitivity`: which parameters move the growth rate most."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PRNGKeyArray

from epijax.core._errors import InputError, listing, warn
from epijax.core._progress import progress
from epijax.core._tracing import detach
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import Knob, parameters, supports
from epijax.models._model import AbstractModel
from epijax.theory._disease_free import Initial
from epijax.theory._long_run import long_run
from epijax.thresholds.search._objective import ThresholdObjective, warn_of

if TYPE_CHECKING:
    import pandas as pd

# Common noise can make the sampling error far smaller than that of the step and the differences.
_ALLOWANCE = 1e-3
_LOOSENESS = 3.0  # times the usual standard error, most of which cancels in a difference
_NUDGED = 1.001  # a factor well beyond the tolerance of any balance


def _can_scale(model: AbstractModel, name: str) -> bool:
    """False for 0, and for shares that must keep their sum."""
    if supports(model)[name].is_time:  # 1% of a date means nothing
        return False
    try:
        nudged = Dynamics.of(Knob.parse(f"scale:{name}", parameters(model)).apply(model, _NUDGED))
        if nudged.structure.pulses:  # whose periods must still make one cycle
            long_run(nudged.model, resolved=False)
    except InputError:
        return False
    return bool(np.any(parameters(model)[name]))


def _unbalances(objective: ThresholdObjective, index: int) -> bool:
    """Whether the knob upsets a balance, such as of births and deaths, on which the rate rests."""
    point = np.ones(len(objective.knobs))
    point[index] = _NUDGED
    try:
        return not objective.closed_at(point)
    except InputError:
        return True


def _objective(
    model: AbstractModel,
    names: Sequence[str],
    initial: Initial,
    bound: str | None,
    key: PRNGKeyArray | None,
) -> ThresholdObjective:
    ranges = [(f"scale:{name.removeprefix('scale:')}", (0.5, 2)) for name in names]
    return ThresholdObjective.of(model, initial, ranges, bound, key)


def sensitivity(
    model: AbstractModel,
    knobs: Sequence[str] | None = None,
    *,
    key: PRNGKeyArray | None = None,
    initial: Initial = None,
    bound: str | None = None,
) -> "pd.DataFrame":
    """How far the growth rate moves when each knob rises by 1%, largest first, with standard errors.

    By default the knobs are the whole parameters that can be scaled: not those that are 0, nor shares.

    Returns:
        A DataFrame with the columns `knob`, `change_per_percent` and `stderr`.

    Examples:
        >>> import jax, epijax as ej
        >>> model = ej.NoisyTransmissionSIR(transmission=0.9, recovery=0.1, turnover=0.2, noise=0.5)
        >>> table = ej.sensitivity(model, key=jax.random.key(0))
        >>> print(table.knob[0], round(table.change_per_percent[0], 3))
        transmission 0.009
    """
    import pandas as pd

    model = detach(model)
    names = [knobs] if isinstance(knobs, str) else list(knobs or ())
    names = names or [name for name in parameters(model) if _can_scale(model, name)]
    objective = _objective(model, names, initial, bound, key)
    if objective.closed_at(np.ones(len(names))) and (
        upsetting := [name for k, name in enumerate(names) if _unbalances(objective, k)]
    ):
        reason = (
            f"Any change in {listing(upsetting)} alone ends the balance that conserves the "
            "population, so the growth rate has no slope there. Scale what balances together, as "
            "in scale:births,deaths."
        )
        names = [name for name in names if name not in upsetting]
        if knobs or not names:
            raise InputError(reason)
        warn(f"{reason} The ranking leaves that out.")
        objective = _objective(model, names, initial, bound, key)
    ones = np.ones(len(names))
    with progress("Sensitivities", None):
        evaluation = objective.at(ones, _LOOSENESS)
        if np.isnan(evaluation.value):
            raise InputError(objective.why_undefined(ones))
        changes = objective.slopes(evaluation, ones) / 100
    warn_of(evaluation.doubts)
    paths = changes.shape[1]
    errors = changes.std(1, ddof=1) / np.sqrt(paths) if paths > 1 else 0.0
    errors = np.hypot(errors, _ALLOWANCE * changes.mean(1))
    table = pd.DataFrame({"knob": names, "change_per_percent": changes.mean(1), "stderr": errors})
    return table.sort_values("change_per_percent", key=abs, ascending=False, ignore_index=True)
