"""Conveniences that all results share."""

import importlib
import math
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plain(value: Any) -> Any:
    """A Python number in place of a single known value; anything else as it is."""
    from epijax._tracing import has_tracer  # late, so that reading a table need not load JAX

    if has_tracer(value) or value.ndim:
        return value
    # By way of its shortest spelling, a float32 0.01 does not become 0.009999999776.
    return float(str(value)) if value.dtype == "float32" else value.item()


def draw(kind: str, *args: Any) -> "Figure":
    """A result's figure. The one place where a result reaches up into `report`, on demand."""
    return importlib.import_module(f"epijax.report._{kind}_plot").plot(*args)


def estimate(value: Any, stderr: Any) -> str:
    """`value ± stderr`, with the digits that the error supports."""
    value, stderr = float(value), float(stderr)
    if math.isnan(value):
        return "undefined"
    if math.isnan(stderr):
        return f"{value:.4g} ± ?"
    if not (math.isfinite(value) and abs(value) * 1e-7 < stderr < math.inf) or stderr < 1e-13:
        return f"{value:.7g}"
    digits = max(1 - math.floor(math.log10(stderr)), 0)
    return f"{value:,.{digits}f} ± {stderr:,.{digits}f}"
