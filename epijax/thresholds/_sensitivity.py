"""`sensitivity`: which parameters move the growth rate most."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PRNGKeyArray

from epijax._errors import InputError, listing, warn
from epijax._progress import progress
from epijax._tracing import detach
from epijax.models._knobs import Knob, parameters
from epijax.models._model import AbstractModel
from epijax.models._parameters import check_model
from epijax.theory._disease_free import Initial
from epijax.thresholds._landscape import Landscape, voice

if TYPE_CHECKING:
    import pandas as pd

# Common noise can make the sampling error far smaller than that of the step and the differences.
_ALLOWANCE = 1e-3


def _can_scale(model: AbstractModel, name: str) -> bool:
    """False for 0, and for shares that must keep their sum."""
    if name.endswith((".times", ".peak")):  # 1% of a date means nothing
        return False
    try:
        check_model(Knob.parse(f"scale:{name}", parameters(model)).apply(model, 1.001))
    except InputError:
        return False
    return bool(np.any(parameters(model)[name]))


def _unbalances(landscape: Landscape, index: int) -> bool:
    """Whether the knob upsets a balance, such as of births and deaths, on which the rate rests."""
    point = np.ones(len(landscape.knobs))
    point[index] = 1.001
    try:
        return not landscape.closed_at(point)
    except InputError:
        return True


def _landscape(
    model: AbstractModel,
    names: Sequence[str],
    initial: Initial,
    bound: str | None,
    key: PRNGKeyArray | None,
) -> Landscape:
    ranges = [(f"scale:{name.removeprefix('scale:')}", (0.5, 2)) for name in names]
    return Landscape.of(model, initial, ranges, bound, key)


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
    """
    import pandas as pd

    model = detach(model)
    names = [knobs] if isinstance(knobs, str) else list(knobs or ())
    names = names or [name for name in parameters(model) if _can_scale(model, name)]
    landscape = _landscape(model, names, initial, bound, key)
    if landscape.closed_at(np.ones(len(names))) and (
        upsetting := [name for k, name in enumerate(names) if _unbalances(landscape, k)]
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
        landscape = _landscape(model, names, initial, bound, key)
    ones = np.ones(len(names))
    with progress("Sensitivities", None):
        local = landscape.at(ones, 3.0)
        if np.isnan(local.value):
            raise InputError(landscape.why_undefined(ones))
        changes = landscape.slopes(local, ones) / 100
    voice(local.doubts)
    paths = changes.shape[1]
    errors = changes.std(1, ddof=1) / np.sqrt(paths) if paths > 1 else 0.0
    errors = np.hypot(errors, _ALLOWANCE * changes.mean(1))
    table = pd.DataFrame({"knob": names, "change_per_percent": changes.mean(1), "stderr": errors})
    return table.sort_values("change_per_percent", key=abs, ascending=False, ignore_index=True)
