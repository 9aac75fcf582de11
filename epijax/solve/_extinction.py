"""The time to extinction of whole individuals, and their quasi-stationary law (Darroch & Seneta 1967).

Paths that survive settle into that law, and from it die out at a constant rate λ. So with T the time of
extinction and τ the end of the run,

    E T = E min(T, τ) + P(T > τ)/λ,    λ ≈ (extinctions after τ/2) / (time alive after τ/2).

The law is that of the survivors at the times after τ/2. Every figure is a function of sums over independent
paths, and has the delta method's standard error. The run is too short if its last two quarters disagree.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from epijax.core._errors import InputError, unknown, warn
from epijax.core._estimates import Estimate
from epijax.core._figures import draw
from epijax.core._tracing import is_eager
from epijax.core._types import Flag, Scalar
from epijax.models._model import AbstractModel
from epijax.models._parameters import Values
from epijax.models._state import State
from epijax.runtime.checkpoint._schema import stored_as
from epijax.solve._outcome_kernel import OutcomeKernel
from epijax.solve._outcomes import OutcomeOptions, build_kernel
from epijax.solve._simulate import warn_of_scheme
from epijax.solve._stream import warn_of_failures
from epijax.solve.checks._pilot import changes_in_time
from epijax.solve.engine._ensemble import plan, run
from epijax.solve.engine._grid import make_grid
from epijax.solve.engine._kernel import AbstractPathKernel, Report
from epijax.solve.schemes._stepper import Stepper
from epijax.solve.whole._restating import WHOLE_SOLVERS

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_LOOKS = 8  # at the survivors, in each quarter of the run
_FEWEST = 10  # extinctions or survivors, from which a standard error means something
_NOISES = 3  # standard errors, by which the quarters may differ
_NEGLIGIBLE = 0.1  # of the mean time's standard error: a tail that adds less is not doubted
_LEVEL, _TIME = "level:", "time:"


@stored_as("survival", "outcome")
class _SurvivalKernel(AbstractPathKernel):
    outcome: OutcomeKernel

    @property
    def stepper(self) -> Stepper:
        return self.outcome.stepper

    @property
    def initial(self) -> State:
        return self.outcome.initial

    def start(self, t: Scalar, h: Scalar, y: State) -> tuple:
        return self.outcome.start(t, h, y)

    def step(self, t: Scalar, h: Scalar, state: tuple, dw: Float[Array, " width"]) -> tuple:
        return self.outcome.step(t, h, state, dw)

    def report(self, t: Scalar, state: tuple) -> Report:
        y, notes = state[0].y, state[1]
        ended = jax.numpy.where(notes["extinct"] > 0, notes["extinction_time"], np.inf)
        return {n: y[n] for n in self.structure.sizes} | {
            _LEVEL: self.outcome.level(y),
            _TIME: ended,
        }

    def failed(self, state: tuple) -> Flag:
        return self.outcome.failed(state)


class _Ratio(NamedTuple):
    """Σ top / Σ bottom over paths, and each path's part in its error."""

    value: Any
    influence: np.ndarray

    @staticmethod
    def of(top: np.ndarray, bottom: np.ndarray) -> "_Ratio":
        value = top.sum(0) / bottom.sum(0)
        return _Ratio(value, (top - value * bottom) / bottom.sum(0))

    @property
    def estimate(self) -> Estimate:
        return Estimate(self.value, np.sqrt(np.sum(self.influence**2, 0)))

    def differs_from(self, other: "_Ratio") -> bool:
        gap = _Ratio(self.value - other.value, self.influence - other.influence).estimate
        return bool(np.any(np.abs(gap.value) > _NOISES * gap.stderr + 1e-12 * np.abs(self.value)))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Extinction:
    """Each figure has a `value` and a `stderr`, and is NaN where too few paths show it.

    `probability` is of extinction within the run, and `mean_time` allows for the paths that outlast it.
    The rest is of the quasi-stationary law: `rate` is that of extinction from it, `mean(name)` gives
    its means by group, and `law` its chances of the `levels` of what is watched.
    """

    probability: Estimate
    mean_time: Estimate
    rate: Estimate
    levels: np.ndarray
    law: Estimate
    paths: int
    failed_paths: int
    dt: float
    notes: tuple[str, ...]
    _means: dict[str, Estimate]

    def mean(self, name: str) -> Estimate:
        if name not in self._means:
            raise unknown("compartment", name, self._means)
        return self._means[name]

    def to_pandas(self) -> "pd.DataFrame":
        """The quasi-stationary law, with a row to each level that was seen."""
        import pandas as pd

        return pd.DataFrame(
            {"level": self.levels, "probability": self.law.value, "stderr": self.law.stderr}
        )

    def plot(self) -> "Figure":
        """The quasi-stationary law, with 95% bars."""
        return draw("extinction", self)

    def __repr__(self) -> str:
        found = f"probability={self.probability!r}, mean_time={self.mean_time!r}"
        return f"Extinction({found}; {self.paths:,} paths)"


_UNKNOWN = Estimate(math.nan, math.nan)


def _lifetime(ends: np.ndarray, start: float, end: float) -> _Ratio:
    """1/λ, from that part of the run."""
    return _Ratio.of(ends.clip(start, end) - start, (start < ends) & (ends <= end))


def _times(ends: np.ndarray, until: float) -> tuple[Estimate, Estimate, list[str]]:
    """The mean time and λ."""
    every, late = np.ones(len(ends)), np.sum((until / 2 < ends) & (ends <= until))
    within, alive = _Ratio.of(np.minimum(ends, until), every), _Ratio.of(ends > until, every)
    life = _lifetime(ends, until / 2, until)
    rate = (
        Estimate(1 / life.value, life.estimate.stderr / life.value**2)
        if late >= _FEWEST
        else _UNKNOWN
    )
    if not alive.value:
        return within.estimate, rate, []
    spread = within.influence + alive.influence * life.value + alive.value * life.influence
    mean = _Ratio(within.value + alive.value * life.value, spread).estimate
    if late and alive.value * life.value < _NEGLIGIBLE * mean.stderr:
        return mean, rate, []
    if late < _FEWEST:
        reason = f"Only {late} path(s) died out in the run's second half, and {alive.value:.1%} outlast it"
        return (
            _UNKNOWN,
            rate,
            [f"{reason}, so the mean time is unknown. Run longer, or take more paths."],
        )
    third, fourth = (_lifetime(ends, until * k / 4, until * (k + 1) / 4) for k in (2, 3))
    steady = np.isfinite(third.value + fourth.value) and not third.differs_from(fourth)
    doubt = "The rate of extinction is still changing, so the mean time may be off, perhaps far. Run longer."
    return mean, rate, [doubt] * (not steady)


def _law(levels: np.ndarray, alive: np.ndarray) -> tuple[np.ndarray, Estimate]:
    """Each is a `_Ratio`, summed without a table of paths by levels."""
    seen, which = np.unique(levels[alive], return_inverse=True)
    pairs, visits = np.unique(np.nonzero(alive)[0] * len(seen) + which, return_counts=True)
    (path, level), looks = np.divmod(pairs, max(len(seen), 1)), alive.sum(1)
    share = np.bincount(level, visits) / looks.sum()
    squares = np.bincount(level, visits * (visits - 2 * share[level] * looks[path])) + share**2 * (
        looks @ looks
    )
    return seen.astype(np.int64), Estimate(share, np.sqrt(np.maximum(squares, 0)) / looks.sum())


def _summarise(each: Report, times: np.ndarray, steady: bool) -> dict[str, Any]:
    ends, later = np.asarray(each[_TIME][:, -1]), slice(2 * _LOOKS + 1, None)
    mean_time, rate, notes = _times(ends, times[-1])
    alive = ends[:, None] > times[None, later]
    if not steady and np.any(ends > times[-1]):
        notes.append(
            "The rates change in time, but the mean time and the law take them to stay as they are."
        )
    if alive[:, 0].sum() < _FEWEST:
        alive = alive & False

    def mean(name: str, part: slice = slice(None)) -> _Ratio:
        kept, x = alive[:, part, None], np.asarray(each[name])[:, later][:, part]
        return _Ratio.of(np.sum(x.reshape(*kept.shape[:2], -1) * kept, 1), kept.sum(1))

    names = [name for name in each if name not in (_LEVEL, _TIME)]
    if mean(_LEVEL, slice(_LOOKS)).differs_from(mean(_LEVEL, slice(_LOOKS, None))):
        notes.append(
            "The survivors have not settled, so their law is not the quasi-stationary one. Run longer."
        )
    levels, law = _law(np.asarray(each[_LEVEL])[:, later], alive)
    share = np.mean(ends <= times[-1])
    smoothed = (share * len(ends) + 1) / (len(ends) + 2)  # as in `outcomes`
    return {
        "probability": Estimate(share, math.sqrt(smoothed * (1 - smoothed) / len(ends))),
        "mean_time": mean_time, "rate": rate, "levels": levels, "law": law, "notes": tuple(notes),
        "_means": {name: mean(name).estimate for name in names},
    }  # fmt: skip


def extinction(
    model: AbstractModel,
    initial: Mapping[str, Values],
    until: float,
    *,
    key: PRNGKeyArray,
    paths: int = 10_000,
    of: str | None = None,
    dt: float | None = None,
    method: str = "gillespie",
) -> Extinction:
    """When whole individuals first lose the infection, and how they are distributed until then.

    Args:
        until: long enough for the survivors to settle within half of it. It may be far shorter than
            the mean time.
        of: what to watch, summed: "I", "I[0]" or "E,I". By default all the infected.
        method: "gillespie" or "counts".

    Returns:
        An `Extinction`, with the `mean_time` and the quasi-stationary `law`.

    Examples:
        >>> import jax, epijax as ej
        >>> model = ej.MultigroupSIR(transmission=0, recovery=0.5)
        >>> found = ej.extinction(model, {"I": 1}, 2, key=jax.random.key(0))
        >>> print(f"{found.mean_time.value:.1g}")  # 1/0.5
        2
    """
    if not (isinstance(method, str) and method in WHOLE_SOLVERS):
        raise unknown("method for whole individuals", method, WHOLE_SOLVERS)
    if not is_eager((model, initial, until, key)):
        raise InputError("extinction cannot run under a JAX transformation. Use `outcomes` there.")
    with jax.enable_x64(True):
        kernel, steps = build_kernel(
            model, initial, OutcomeOptions(until, of, 0, None, method, "threefry"), dt
        )
        if not kernel.level(kernel.initial) > 0:
            raise InputError(
                "Nobody is infected at the start. Give the first cases, such as I = 1."
            )
        times = np.linspace(0, float(until), 4 * _LOOKS + 1)
        steps = make_grid(times, steps.grid.dt, np.dtype(float))
        warn_of_scheme(kernel.path, steps.grid)
        failed, each, _ = jax.device_get(
            run(plan(_SurvivalKernel(kernel), steps, key, paths, "paths"))
        )
    warn_of_failures(int(failed.sum()), paths, method)
    if (~failed).sum() < 2:
        raise InputError("Fewer than two paths are sound. Take more, and check the rates.")
    with np.errstate(all="ignore"):
        steady = not changes_in_time(kernel.stepper.dynamics)
        found = _summarise({name: x[~failed] for name, x in each.items()}, times, steady)
    for note in found["notes"]:
        warn(note)
    return Extinction(paths=paths, failed_paths=int(failed.sum()), dt=float(steps.grid.dt), **found)
