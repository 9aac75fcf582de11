"""The result of `fit`."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from epijax._results import draw
from epijax.inference._intervals import Interval
from epijax.inference._problem import Problem
from epijax.inference._space import Space
from epijax.inference._spans import Span, spans
from epijax.io._files import PathLike
from epijax.models._flows import State
from epijax.models._knobs import Case
from epijax.models._model import AbstractModel
from epijax.models._observe import Observe
from epijax.solve._ensemble import check_count
from epijax.solve._jobs import Job
from epijax.solve._outcomes import Estimate
from epijax.thresholds._growth_rate import Verdict, verdict

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


_clouds = Job(lambda shared, seed: shared[0].cloud(shared[1], jax.random.key(seed), 100)[1].means)


class Findings(NamedTuple):
    """All that a fit found, in arrays, numbers and text, as its file holds it."""

    point: np.ndarray
    frame: np.ndarray
    low: np.ndarray
    high: np.ndarray
    stderr: np.ndarray
    how: list[str]
    log_likelihood: np.ndarray  # value, stderr
    log_prior: float
    converged: bool
    notes: list[str]
    r0: np.ndarray  # value, low, high
    growth_rate: np.ndarray  # value, low, high, Monte Carlo stderr
    remarks: list[str]  # on those two
    particles: int
    dt: float
    starts: np.ndarray  # rows of the maximum, its stderr, and the entries
    trace: np.ndarray  # rows of the objective and the entries
    profiles: dict[str, np.ndarray]  # rows of the entry, the drop and its stderr


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """Estimates with 95% intervals. `notes` repeats the warnings that came with them.

    `model`, `initial` and `observe` are at the estimates; with several series, the first one's.
    """

    _problem: Problem
    _space: Space
    _findings: Findings

    def _case(self, series: int = 0) -> Case:
        return self._space.case(self._problem.cases[series], self._findings.point, series)

    @property
    def model(self) -> AbstractModel:
        return self._case().model

    @property
    def initial(self) -> State:
        return self._case().initial

    @property
    def observe(self) -> tuple[Observe, ...]:
        return self._case().observe

    @property
    def estimates(self) -> dict[str, Interval]:
        """By knob, as written in `free`."""
        found = self._findings
        columns = [
            self._space.settings(x)
            for x in (self._space.entries(found.point), found.low, found.high)
        ]
        return {
            knob: Interval(*(x[knob].item() if x[knob].size == 1 else x[knob] for x in columns))
            for knob in columns[0]
        }

    @property
    def log_likelihood(self) -> Estimate:
        """At the estimates, on fresh noise, without any prior."""
        return Estimate(*self._findings.log_likelihood)

    @property
    def spans(self) -> tuple[Span, ...]:
        """The model time that each column's first and last rows cover."""
        return spans(self._problem.records, self._problem.cases[0].observe)

    @property
    def converged(self) -> bool:
        return self._findings.converged

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(self._findings.notes)

    @property
    def r0(self) -> Interval:
        return Interval(*self._findings.r0.tolist())

    @property
    def growth_rate(self) -> Interval:
        return Interval(*self._findings.growth_rate[:3].tolist())

    @property
    def verdict(self) -> Verdict:
        """On which side of 0 the growth rate's interval lies."""
        return verdict(*self.growth_rate[1:])

    def to_pandas(self) -> "pd.DataFrame":
        """A row to each entry. `interval` says where its interval came from."""
        import pandas as pd

        found = self._findings
        return pd.DataFrame(
            {
                "knob": self._space.names,
                "value": self._space.entries(found.point),
                "low": found.low,
                "high": found.high,
                "stderr": found.stderr,
                "interval": found.how,
            }
        )

    def _filtered(self, series: int) -> list[np.ndarray]:
        """For each observation, a sample of its filtered mean: (times, groups, sample)."""
        series = check_count("series", series, len(self._problem.cases) - 1, least=0)
        kernel = self._problem.kernels(self._findings.particles, self._findings.dt)[series]
        runs = _clouds((kernel, self._case(series)), np.arange(8, dtype=np.uint32))
        return [np.concatenate(means, -1) for means in runs]

    def plot(self, series: int = 0) -> "Figure":
        """The data with the filtered band, the trace of the search, and any profiles."""
        return draw("fit", self, series)

    def save(self, path: PathLike) -> None:
        """Write a JSON file for `load_fit`, which the commands also take in place of a scenario."""
        from epijax.inference._stored import fit_file

        with fit_file(path) as save:
            save(self)

    def _summary(self) -> dict[str, Any]:
        found = self._findings
        return {
            "log_likelihood": self.log_likelihood._asdict(),
            "converged": self.converged,
            "estimates": {knob: interval._asdict() for knob, interval in self.estimates.items()},
            "r0": self.r0._asdict(),
            "growth_rate": self.growth_rate._asdict() | {"stderr": found.growth_rate[3]},
            "verdict": self.verdict,
            "notes": found.notes,
            "remarks": found.remarks,
        }

    def __repr__(self) -> str:
        found, values = self._findings, self._space.entries(self._findings.point)
        rows = dict(
            zip(self._space.names, map(Interval, values, found.low, found.high), strict=True)
        )
        rows |= {
            name: x
            for name, x in [("R0", self.r0), ("growth rate", self.growth_rate)]
            if not math.isnan(x.value)
        }
        lines = "".join(f"  {name} = {interval!r}\n" for name, interval in rows.items())
        state = "converged" if self.converged else "NOT converged"
        return f"Fit(log-likelihood {self.log_likelihood!r}, {state}; {self.verdict}\n{lines})"
