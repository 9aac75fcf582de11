"""The results of `fit` and `posterior`."""

import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from epijax.core._checks import check_count
from epijax.core._estimates import Estimate, Interval
from epijax.core._figures import draw
from epijax.inference._problem import Observations
from epijax.inference.mle._record import FittedProblem
from epijax.inference.observations._spans import Span, spans
from epijax.inference.posterior._draws import Draws, by_knob
from epijax.io._files import PathLike
from epijax.io._schema import Document
from epijax.models._model import AbstractModel
from epijax.models._state import State
from epijax.models.observations._observe import Observe
from epijax.solve.schemes._stepper import Method, method_name
from epijax.solve.whole._restating import in_float64_if_whole
from epijax.thresholds._growth_rate import Verdict, verdict
from epijax.workflows._fit_file import fit_file, posterior_file, read_fit

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False)
class AbstractEstimates:
    """Estimates with 95% intervals. `notes` repeats the warnings that came with them.

    `model`, `initial` and `observe` are at the estimates; with several series, the first one's.
    """

    _fitted: FittedProblem
    _document: Document | None

    @property
    def _method(self) -> str:
        return method_name(self._fitted.problem.solver)

    @property
    @in_float64_if_whole
    def model(self) -> AbstractModel:
        return self._fitted.case().model

    @property
    @in_float64_if_whole
    def initial(self) -> State:
        return self._fitted.usable_case().initial

    @property
    @in_float64_if_whole
    def observe(self) -> tuple[Observe, ...]:
        return self._fitted.case().observe

    @property
    def estimates(self) -> dict[str, Interval]:
        """By knob, as written in `free`."""
        return self._fitted.estimates

    @property
    def log_likelihood(self) -> Estimate:
        """At the estimates, on fresh noise, without any prior."""
        return Estimate(*self._fitted.record.log_likelihood)

    @property
    def spans(self) -> tuple[Span, ...]:
        """The model time that each column's first and last rows cover."""
        return spans(self._fitted.problem.records, self._fitted.problem.cases[0].observe)

    @property
    def converged(self) -> bool:
        return self._fitted.record.converged

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(self._fitted.record.notes)

    @property
    def r0(self) -> Interval:
        return Interval(*self._fitted.record.r0.tolist())

    @property
    def growth_rate(self) -> Interval:
        return Interval(*self._fitted.record.growth_rate[:3].tolist())

    @property
    def verdict(self) -> Verdict:
        """On which side of 0 the growth rate's interval lies."""
        return verdict(*self.growth_rate[1:])

    @property
    def particle_check(self) -> Estimate | None:
        """For the Gaussian likelihood, that of a particle filter at the estimates."""
        check = self._fitted.record.check
        return None if check is None else Estimate(*check)

    def _rows(self) -> str:
        _, space, found, _ = self._fitted
        intervals = map(Interval, space.entries(found.point), found.low, found.high)
        rows = dict(zip(space.names, intervals, strict=True))
        derived = [("R0", self.r0), ("growth rate", self.growth_rate)]
        rows |= {name: x for name, x in derived if not math.isnan(x.value)}
        lines = "".join(f"  {name} = {interval!r}\n" for name, interval in rows.items())
        return f"{'converged' if self.converged else 'NOT converged'}; {self.verdict}\n{lines}"


class Fit(AbstractEstimates):
    """The maximum of the likelihood, with 95% intervals. `notes` repeats the warnings that came with it.

    `model`, `initial` and `observe` are at the estimates; with several series, the first one's.
    """

    def to_pandas(self) -> "pd.DataFrame":
        """A row to each entry. `interval` says where its interval came from."""
        import pandas as pd

        found = self._fitted.record
        return pd.DataFrame(
            {
                "knob": self._fitted.space.names,
                "value": self._fitted.space.entries(found.point),
                "low": found.low,
                "high": found.high,
                "stderr": found.stderr,
                "interval": found.how,
            }
        )

    @in_float64_if_whole
    def plot(self, series: int = 0) -> "Figure":
        """The data with the filtered band, the trace of the search, and any profiles."""
        series = check_count("series", series, len(self._fitted.problem.cases) - 1, least=0)
        return draw("fit", self._fitted, series)

    @in_float64_if_whole
    def save(self, path: PathLike) -> None:
        """Write a JSON file for `load_fit`, which the commands also take in place of a scenario."""

        with fit_file(path) as save:
            save(*parts_of(self))

    def __repr__(self) -> str:
        return f"Fit(log-likelihood {self.log_likelihood!r}, {self._rows()})"


class Posterior(AbstractEstimates):
    """Draws from a posterior. Each estimate's `value` is its median, and its interval is the central 95%."""

    @property
    def _draws(self) -> Draws:
        assert self._fitted.draws is not None
        return self._fitted.draws

    @property
    def sampler(self) -> str:
        return self._draws.sampler

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """By knob, with the axes (chains, draws) and then its own. "r0" and "growth_rate" have fewer."""
        return self._draws.derived | by_knob(
            self._fitted.space, self._draws.entries(self._fitted.space)
        )

    @property
    def extinction_probability(self) -> Estimate:
        """That the growth rate is below 0."""
        return Estimate(*self._draws.extinction)

    @property
    def divergences(self) -> int:
        return self._draws.divergences

    def to_pandas(self) -> "pd.DataFrame":
        """A row to each entry, with its quantiles, their Monte Carlo errors, R-hat and effective sizes."""
        import pandas as pd

        _, space, found, _ = self._fitted
        columns = {"median": space.entries(found.point), "low": found.low, "high": found.high}
        columns |= {"mean": self._draws.entries(space).mean((0, 1)), "sd": found.stderr}
        return pd.DataFrame({"knob": space.names} | columns | self._draws.by_entry)

    @in_float64_if_whole
    def plot(self, series: int = 0) -> "Figure":
        """The data with the filtered band, and each knob's posterior by chain."""
        series = check_count("series", series, len(self._fitted.problem.cases) - 1, least=0)
        return draw("fit", self._fitted, series)

    @in_float64_if_whole
    def save(self, path: PathLike) -> None:
        """Write a NetCDF file for `arviz.from_netcdf` and `load_fit`. The commands take it too."""
        with posterior_file(path) as save:
            save(*parts_of(self))

    def __repr__(self) -> str:
        chains, draws, _ = self._draws.points.shape
        return f"Posterior({chains} chains of {draws:,} draws by {self.sampler}, {self._rows()})"


def parts_of(fit: AbstractEstimates) -> tuple[FittedProblem, Document | None]:
    return fit._fitted, fit._document


def load_fit(
    path: PathLike,
    *,
    model: AbstractModel | None = None,
    observe: Observations = None,
    method: Method | None = None,
) -> Any:
    """Load what `Fit.save` or `Posterior.save` wrote. No code is run, and no other file is needed.

    A file cannot hold Python code. If the model, an observation or the solver was your own, give
    them again; their numbers are replaced by the file's.

    Returns:
        The `Fit` or the `Posterior`, whole.

    Examples:
        >>> import jax, epijax as ej
        >>> model = ej.MultigroupSIR(transmission=0, recovery=0.3)
        >>> seen = {"initial": {"I": 1000}, "observe": ej.Observe("ill", "I", "poisson")}
        >>> data = [1, 2, 3], [607, 368, 223]  # synthetic: 1000 exp(−t/2)
        >>> found = ej.fit(model, data, key=jax.random.key(0), free="recovery", **seen)
        >>> found.save("fit.json")
        >>> ej.load_fit("fit.json").estimates == found.estimates
        True
    """
    fitted, document = read_fit(Path(path), model, observe, method)
    return (Fit if fitted.draws is None else Posterior)(fitted, document)
