"""A posterior's draws, and their summaries."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from epijax.inference.parameters._space import ParameterSpace

LEVELS = {"median": 0.5, "low": 0.025, "high": 0.975}
DERIVED = "r0", "growth_rate"

ByDraw = Float[np.ndarray, "chains draws"]


class Draws(NamedTuple):
    sampler: str
    points: Float[np.ndarray, "chains draws free"]
    statistics: dict[str, ByDraw]  # under ArviZ's names
    by_entry: dict[
        str, np.ndarray
    ]  # R-hat, the effective sizes, and the quantiles' standard errors
    derived: dict[str, ByDraw]  # R0 and the growth rate, at fewer draws
    extinction: np.ndarray  # the probability of a growth rate below 0, and its standard error
    derived_errors: dict[str, np.ndarray]  # of their quantiles, for R0 and then the growth rate

    def entries(self, space: ParameterSpace) -> Float[np.ndarray, "chains draws entries"]:
        return entries_of(space, self.points)

    def spread(self, count: int, batches: int) -> Float[np.ndarray, "count free"]:
        """Evenly spaced, with those of each batch from one stretch of the chains."""
        points, each = self.points.reshape(-1, self.points.shape[-1]), -(-count // batches)
        chosen = np.linspace(0, len(points) - 1, each * batches).astype(int)
        return points[chosen.reshape(batches, each).T.ravel()[:count]]

    @property
    def divergences(self) -> int:
        return int(np.sum(self.statistics.get("diverging", 0)))

    def added_to(self, summary: dict[str, Any], space: ParameterSpace) -> dict[str, Any]:
        """A fit's summary, whose values are medians, as a posterior's."""
        entries = self.entries(space)
        more = {"mean": entries.mean((0, 1)), "sd": entries.std((0, 1), ddof=1)} | self.by_entry
        for knob, own in summary["estimates"].items():
            parts = {name: space.settings(x)[knob] for name, x in more.items()}
            own |= {"median": own["value"]} | {
                n: x.item() if x.size == 1 else x for n, x in parts.items()
            }
        for k, name in enumerate(DERIVED):
            summary[name]["median"] = summary[name]["value"]
            summary[name] |= {level: x[k] for level, x in self.derived_errors.items()}
        return summary | {
            "extinction_probability": dict(zip(("value", "stderr"), self.extinction, strict=True)),
            "sampler": self.sampler,
            "chains": self.points.shape[0],
            "draws": self.points.shape[1],
            "divergences": self.divergences,
        }


def entries_of(space: ParameterSpace, points: np.ndarray) -> np.ndarray:
    return np.apply_along_axis(space.entries, -1, points)


def by_knob(space: ParameterSpace, entries: np.ndarray) -> dict[str, np.ndarray]:
    """A knob of one entry has no axes of its own."""
    shapes = {part: part.shape if np.prod(part.shape) > 1 else () for part in space.parts}
    return {
        p.knob.text: entries[..., p.span].reshape(*entries.shape[:-1], *own)
        for p, own in shapes.items()
    }
