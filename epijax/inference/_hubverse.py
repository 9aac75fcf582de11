"""Quantile forecasts in the model-output format of the hubverse, which forecast hubs share."""

from typing import TYPE_CHECKING, Any

import numpy as np

from epijax.core._calendar import Calendar, spell_times
from epijax.core._errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# The median, and the ends of 11 central intervals.
HUB_QUANTILES = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)


def check_dated(calendar: Calendar) -> None:
    if calendar.dates(np.zeros(1)) is None:
        raise InputError(
            "The hubverse's format needs dates. Give the scenario a `start` and a `time_unit`."
        )


def hubverse_table(table: Any, calendar: Any, location: str | None) -> "pd.DataFrame":
    """`table` has the times `origin` and `time`, and `series`, `group`, `horizon`, `quantile` and `value`."""
    import pandas as pd

    check_dated(calendar)
    origins, ends = (
        spell_times(calendar.dates(table[name].to_numpy())) for name in ("origin", "time")
    )
    places = {"location": table["group"] if location is None else location}
    if location is not None and table["group"].nunique() > 1:
        places["age_group"] = table["group"]
    task = {
        "reference_date": origins,
        "target": table["series"],
        "horizon": table["horizon"],
        "target_end_date": ends,
    }
    output = {
        "output_type": "quantile",
        "output_type_id": table["quantile"],
        "value": table["value"],
    }
    return pd.DataFrame(task | places | output).reset_index(drop=True)
