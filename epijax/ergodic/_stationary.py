"""`stationary`: where a model settles, by the ergodic theorem.

    E f(X) = lim (1/T) ∫ f(X(t)) dt

is taken along independent paths from distant starts (`_starts.py`), in runs that `_rounds.py` sizes.
Where infection dies out almost surely its mean may yet grow, on ever rarer paths, so then the
population is run without it.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from epijax.core._checks import check_count, check_positive
from epijax.core._errors import EpijaxWarning, InputError, listing, warn
from epijax.core._progress import progress
from epijax.core._tracing import concrete_or_none, detach, float_type, has_tracer, is_eager
from epijax.ergodic import _notes as notes
from epijax.ergodic._diagnostics import tail_indices
from epijax.ergodic._gaussian import Gaussian, gaussian
from epijax.ergodic._kernel import StationaryKernel
from epijax.ergodic._result import DistanceBound, Limits, Stationary, mean_of
from epijax.ergodic._rounds import Clock, Request, Round, Rounds, fit_length
from epijax.ergodic._samples import Length, Samples, sample
from epijax.ergodic._starts import NAMES, distant_starts
from epijax.models._dynamics import Dynamics
from epijax.models._model import AbstractModel
from epijax.models._parameters import Values
from epijax.models._state import State
from epijax.models._structure import silent_compartments
from epijax.solve.checks._scheme_doubts import scheme_doubts
from epijax.solve.engine._choice import kernel_name
from epijax.solve.engine._coupling import level_parts
from epijax.solve.engine._grid import make_grid
from epijax.solve.random._generators import check_generator
from epijax.solve.random._threefry import check_key, fold_in
from epijax.solve.schemes._positive import Positive
from epijax.solve.schemes._stepper import Stepper
from epijax.solve.statistics._score import is_scored
from epijax.theory._balance import Balance, by_compartment
from epijax.theory._bistability import is_bistable
from epijax.theory._disease_free import disease_free
from epijax.theory._long_run import LongRun, averaged, long_run
from epijax.theory.theorems._distances import distances
from epijax.thresholds._growth_rate import GrowthRate, growth_rate
from epijax.thresholds.lyapunov._linearised_system import not_stationary

PRECISION, PATHS, PHASES = 1e-3, 256, 24
# Entries times steps in one round: about 15 seconds on two cores, or a minute for a finer precision
# than the default.
WORK, _ASKED_WORK = 8e9, 3e10
_MOST_PATHS, _FEWEST_PATHS, _MOST_PHASES = 100_000, 32, 366
_KNOWN = ("Some parameters change", "Pulses at listed")  # warnings that have been given already
_RISEN = 10  # times its start: a trace of infection that has grown so is not dying out
_ROUGH = 10  # times the default precision, from which users are told that it was missed
_CHECKED_STEPS = 1000  # over which the scheme is held against the equation
_DECOUPLED = 0.5  # the gap between the paths at two steps, in standard deviations, that shows chaos


class _Setting(NamedTuple):
    """A model in its long run."""

    model: AbstractModel
    initial: State
    run: LongRun
    dynamics: Dynamics
    clock: Clock
    generator: str

    def kernel(self, starts: State, floors: State) -> StationaryKernel:
        stepper = Stepper(self.dynamics, Positive(), self.generator, is_scored(self.dynamics))
        return StationaryKernel(stepper, starts, floors, np.zeros((), float_type(self.model)))  # pyright: ignore[reportArgumentType]

    def rounds(self, start: State, request: Request, key: PRNGKeyArray) -> Rounds:
        structure, dtype = self.dynamics.structure, float_type(self.model)
        balance = Balance.of(averaged(self.run), start)
        starts = distant_starts(balance, structure.absorbing)
        points = {
            n: x.T.astype(dtype) for n, x in by_compartment(starts.points, structure.sizes).items()
        }
        floors = by_compartment(starts.floors.astype(dtype), structure.sizes)
        held = (
            {} if structure.may_go_negative else {name: floors[name] for name in structure.infected}
        )
        kernel = self.kernel(*jax.device_put((points, held)))
        request = request if structure.is_random else request._replace(paths=len(starts.names))
        return Rounds(kernel, balance, starts, self.clock, request, key)


def _setting(model: AbstractModel, initial: Mapping[str, Values], generator: str) -> _Setting:
    run = long_run(model)
    structure = run.dynamics.structure
    for reason, applies in not_stationary(run.dynamics, "stationary distribution").items():
        if concrete_or_none(applies):
            raise InputError(reason)
    silent = silent_compartments(run.dynamics.model, structure.reads_time)
    dynamics = Dynamics(run.dynamics.model, structure.without(silent))
    period = run.period or (run.pulses and concrete_or_none(run.pulses.length))
    firsts = [concrete_or_none(x.first) for x in dynamics.timings()] if structure.pulses else []
    if any(x is None for x in firsts) or (run.pulses and period is None):
        raise InputError(
            "Under jit or vmap the times of pulses cannot be varied in a stationary run."
        )
    period = None if period is None else float(str(period))
    # Past every listed pulse, and the first of those that repeat.
    begin = max([0.0, *(float(np.max(x)) * (1 + 1e-3) for x in firsts if x is not None)])
    begin = period * math.ceil(begin / period) if period else begin
    resolution = concrete_or_none(run.resolution)
    clock = Clock(begin, period, math.inf if resolution is None else float(resolution))
    return _Setting(
        model, dynamics.state(initial), run, dynamics, clock, check_generator(generator)
    )


@dataclasses.dataclass
class _Infection:
    """What becomes of the infection. The growth rate is found only if the pilots leave that open."""

    setting: _Setting
    rounds: Rounds
    consulted: bool = False

    @functools.cached_property
    def rate(self) -> GrowthRate | None:
        """None if there is none, or if it is in doubt. The paths alone then decide."""
        self.consulted = True
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = growth_rate(self.setting.model, self.setting.initial, key=self.rounds.key)
            except InputError:
                return None
        # Cautions tell of a tail too heavy to sample, or of an equation that the paths do not follow.
        sound = all(
            str(w.message).startswith(_KNOWN) for w in caught if w.category is EpijaxWarning
        )
        return found if sound else None

    @property
    def known_rate(self) -> GrowthRate | None:
        return self.rate if self.consulted else None

    @functools.cached_property
    def _has_endemic_state(self) -> bool:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "|".join(_KNOWN))
            return is_bistable(self.setting.model, self.setting.initial)

    @property
    def _falls(self) -> bool:
        return self.known_rate is not None and self.known_rate.verdict == "extinction"

    @property
    def bistable(self) -> bool:
        return self._falls and self._has_endemic_state

    @property
    def dies_out(self) -> bool:
        return self._falls and not self._has_endemic_state

    @functools.cached_property
    def _can_end(self) -> bool:
        """Whether demographic noise can end it for good, because none is imported."""
        balance = self.rounds.balance
        ends = self.setting.dynamics.structure.absorbing and self.rounds.starts.names == NAMES
        return ends and not balance.closure(~balance.infected[None])[0, balance.infected].any()

    def lost(self, found: Round) -> np.ndarray:
        infected = np.asarray(found.samples.states)[:, -1, self.rounds.balance.infected]
        return np.any(infected.sum(1) == 0, -1) & self._can_end

    def is_hopeless(self, found: Round) -> bool:
        """Whether a longer pilot would tell nothing more."""
        marks, starts = self.rounds.balance.infected, self.rounds.starts
        if starts.names != NAMES:
            return False
        if self.lost(found).any():
            return True
        rare = np.asarray(found.samples.averages)[found.samples.start == 1, -1][:, marks, -1].sum(1)
        if (
            len(rare)
            and np.median(rare) < _RISEN * starts.points[1, marks].sum()
            and self.rate is None
        ):
            return False
        # A rare infection that dies out drifts towards 0 for ever, so only the others are watched.
        return self.dies_out or bool(
            self.bistable and found.findings.apart.any() and not found.findings.drifts.any()
        )

    def remarks(self, found: Round) -> list[str]:
        return [notes.QUASI_STATIONARY] if self._can_end and not self.lost(found).any() else []


def _settle(rounds: Rounds, is_hopeless: Any) -> Round:
    pilot = rounds.pilots(is_hopeless)
    if pilot is None:
        raise InputError(
            "Most paths turned negative or non-finite at once, so there is no stationary distribution to "
            "give. Check that no rate is negative, and that the population cannot grow without end."
        )
    return (
        pilot
        if pilot.findings.unsettled.any() or is_hopeless(pilot)
        else rounds.to_precision(pilot, is_hopeless)
    )


def _result(
    setting: _Setting, samples: Samples, length: Length, paths: int, fused: bool, **more: Any
) -> Stationary:
    structure = setting.dynamics.structure
    facts = (
        paths,
        length.dt,
        length.burn_in,
        length.duration,
        kernel_name(fused),
        setting.clock.period,
    )
    return Stationary(samples, structure.compartments, structure.infected, *facts, **more)


def _without_infection(setting: _Setting) -> State:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the growth rate has raised them
        return disease_free(averaged(setting.run), setting.initial, refuse=False).state


def _doubts(setting: _Setting, rounds: Rounds, found: Round, asked: bool) -> list[str]:
    """Of the run itself."""
    sizes, length, request = setting.dynamics.structure.sizes, found.length, rounds.request
    doubts = []
    if found.failed:
        doubts.append(
            f"{found.failed:,} of {request.paths:,} paths turned negative or non-finite. The figures leave "
            "them out, which biases them. Check the rates."
        )
    sampling, bias = rounds.shortfalls(found, rounds.aimed_at(found))
    if not found.findings.unsettled.any():
        if bias > 4 * max(sampling, 1):
            doubts.append(
                "The step is too coarse for these figures' standard errors to be sure. Give a smaller dt."
            )
        if sampling > (1.2 if asked else _ROUGH) and not request.duration:
            doubts.append(
                f"The limit on work left a relative standard error of {sampling * request.precision:.2g}, "
                "above the precision. Give a longer duration."
            )
    if length.dt > 1.01 * setting.clock.resolution:
        doubts.append("The step cannot see how the rates change in a cycle. Leave dt out.")
    dtype, dt = float_type(setting.model), length.dt / level_parts(setting.dynamics.structure)[-1]
    typical = np.median(np.asarray(found.samples.states[:, -1, :, -1]), 0).astype(dtype)
    span = max(_CHECKED_STEPS * dt, setting.clock.period or 0)
    grid = make_grid([length.begin, length.begin + span], dt, dtype).grid
    return doubts + scheme_doubts(rounds.kernel.stepper, by_compartment(typical, sizes), grid)


@np.errstate(over="ignore", invalid="ignore")  # by growth without end, of which the notes tell
def find_law(
    setting: _Setting, request: Request, key: PRNGKeyArray, asked: bool, whole: bool
) -> tuple[Stationary, bool]:
    """Of known values; and whether it was run without infection. It is `whole` with its approximations."""
    structure, rounds = setting.dynamics.structure, setting.rounds(setting.initial, request, key)
    infection, marks = _Infection(setting, rounds), rounds.balance.infected
    found, present = _settle(rounds, infection.is_hopeless), rounds.starts.names == NAMES
    lost, told = infection.lost(found), infection.remarks(found)
    free = infection.dies_out or 2 * lost.sum() >= len(lost)
    if lost.any():
        told.append(notes.fading_out(int(lost.sum()), len(lost), found.length.duration))
    elif free:
        told = [f"{notes.dying_out(infection.rate)} {notes.WITHOUT_INFECTION}"]
    if free:
        rounds = setting.rounds(_without_infection(setting), request, fold_in(key, 2**20))
        found = _settle(rounds, lambda _: False)
    elif lost.any():
        found = found._replace(samples=found.samples.only(~lost))
    findings, mean = found.findings, np.asarray(found.samples.mean().value)
    ends = present and bool(findings.vanishes[marks].all())
    if marks.any() and not present:
        told.append(notes.NO_INFECTION)
    elif ends and not free:
        told.append(notes.dying_out(infection.known_rate))
    elif not free and (some := findings.vanishes & (rounds.starts.floors > 0)).any():
        told.append(
            f"{listing(notes.named(some, structure.sizes))} dies out, while other infection persists."
        )

    settled = not (findings.unsettled.any() or found.failed or (lost.any() and not free))
    tails = tail_indices(found.samples)
    measured = rounds.aimed_at(found) & (not findings.apart.any()) & structure.is_random
    limits = Limits(
        rounds.balance.is_rising(np.where(findings.vanishes, 0, np.abs(mean))),
        np.where(measured & ~findings.unsettled, tails[0], np.inf),
        np.where(measured & ~findings.unsettled, tails[1], 0),
    )
    facts = {"settled": settled, "dies_out": bool(ends or lost.any()), "failed_paths": found.failed}
    law = _result(
        setting,
        found.samples,
        found.length,
        rounds.request.paths,
        found.fused,
        starts=rounds.starts.names,
        _limits=limits,
        **facts,
    )
    if findings.unsettled.any() and (free or not lost.any()):
        told.append(
            notes.not_settled(
                law, found, None if free else infection.known_rate, infection.bistable and not ends
            )
        )
    told += notes.of_moments(limits, structure.sizes) + _doubts(setting, rounds, found, asked)
    law = dataclasses.replace(law, notes=tuple(told))
    return _with_approximations(
        setting, law, rounds, np.where(findings.vanishes, 0, mean)
    ) if whole else law, free


def _with_approximations(
    setting: _Setting, law: Stationary, rounds: Rounds, mean: np.ndarray
) -> Stationary:
    normal = (
        "the model is periodic"
        if law.period or setting.dynamics.structure.pulses
        else "the run has not settled"
    )
    if law.settled and not (law.period or setting.dynamics.structure.pulses):
        normal = gaussian(setting.dynamics, rounds.balance, mean)
    bounds = {
        name: DistanceBound(x.text, x.bound, *map(float, mean_of(law, x.of)))
        for name, x in (
            distances(setting.model) if law.settled and notes.NO_INFECTION not in law.notes else {}
        ).items()
    }
    found = {"_gaussian" if isinstance(normal, Gaussian) else "why_no_gaussian": normal}
    return dataclasses.replace(law, bounds=bounds, **found)


def _traced(
    setting: _Setting, start: State, length: Length, key: PRNGKeyArray, request: Request
) -> tuple[Samples, bool]:
    """All paths from one start, which carries the derivative in any conserved total."""
    kernel = setting.kernel({name: x[:, None] for name, x in start.items()}, {})
    paths = request.paths if setting.dynamics.structure.is_random else 2
    samples, failed, fused = sample(
        kernel, length, key, paths, request.phases if setting.clock.period else 1
    )
    poison = jnp.where(failed.any(), jnp.nan, 1).astype(samples.averages.dtype)
    return dataclasses.replace(samples, averages=samples.averages * poison), fused


def _check_differentiable(law: Stationary) -> None:
    states = np.asarray(law._samples.states, float)
    gap = np.sqrt(np.mean((states[..., -1] - states[..., -2]) ** 2, (0, 1)))
    spread, size = states[..., -1].std((0, 1)), np.abs(states[..., -1]).mean((0, 1))
    if np.any(
        (gap > _DECOUPLED * spread) & (spread > PRECISION * size) & (size > 1e-9 * size.max())
    ):
        raise InputError(
            "Nearby paths of this model part from each other, as in chaos or on a limit cycle, so their "
            "derivatives say nothing of the mean's. Take differences of two stationary means instead."
        )


def checked_request(
    precision: Any, dt: Any, burn_in: Any, duration: Any, paths: Any, phases: Any
) -> Request:
    given = {"precision": precision, "dt": dt, "burn_in": burn_in, "duration": duration}
    if has_tracer(detach(given)):
        raise InputError(
            "precision, dt, burn_in and duration set the run's shape, so they cannot be traced."
        )
    precision, dt, burn_in, duration = (
        x if x is None else float(check_positive(n, x)) for n, x in given.items()
    )
    if precision is not None and precision >= 1:
        raise InputError(
            f"precision is a share of each mean, such as 0.001, so it cannot be {precision:g}."
        )
    phases = check_count("phases", phases, _MOST_PHASES, least=2)
    if phases % 2:
        raise InputError(f"phases must be even, such as {phases + 1}.")
    paths = check_count("paths", paths, _MOST_PATHS, least=_FEWEST_PATHS)
    return Request(
        precision or PRECISION,
        dt,
        burn_in,
        duration,
        paths,
        phases,
        _ASKED_WORK if precision and precision < PRECISION else WORK,
    )


def quiet_law(
    model: AbstractModel, initial: Mapping[str, Values], request: Request, key: PRNGKeyArray,
    generator: str = "threefry", whole: bool = True,
) -> Stationary:  # fmt: skip
    """Of known values, with its warnings only as `notes`."""
    return find_law(_setting(model, initial, generator), request, key, False, whole)[0]


def stationary(
    model: AbstractModel,
    initial: Mapping[str, Values],
    *,
    key: PRNGKeyArray,
    precision: float | None = None,
    dt: float | None = None,
    burn_in: float | None = None,
    duration: float | None = None,
    paths: int = PATHS,
    phases: int = PHASES,
    generator: str = "threefry",
) -> Stationary:
    """The distribution at which the model settles, with standard errors.

    Args:
        initial: one of four starts. It also sets any conserved totals, and which infections there are.
        precision: the standard error to aim for in each mean, as a share of it; 0.001 by default.
        dt, burn_in, duration: the coarsest step, the time discarded, and the time measured on each path.
            By default pilot runs choose them. Under `jit` or `vmap` all three must be given, and nothing
            is checked.
        phases: for a periodic model, at how many times in a cycle its law is taken.
        generator: "threefry", or "fast" for cheaper random numbers, which give other paths.

    Returns:
        A `Stationary`, which says whether it has `settled` and whether infection `dies_out`.

    Examples:
        >>> import jax, epijax as ej
        >>> scenario = ej.load_scenario("sis")
        >>> law = ej.stationary(scenario.model, scenario.initial, key=jax.random.key(0))
        >>> law.settled, round(float(law.mean("I").value[0]), -1)
        (True, 580.0)
    """
    check_key(key)
    request = checked_request(precision, dt, burn_in, duration, paths, phases)
    setting = _setting(model, initial, generator)
    if not is_eager(detach((model, setting.initial, key))):
        if not (request.dt and request.burn_in and request.duration):
            raise InputError(
                "Under jit or vmap no pilot can size a stationary run. Give dt, burn_in and duration, as a "
                "direct call reports them."
            )
        length = fit_length(setting.clock, request, setting.dynamics.structure.entries, 0, 0, 0)
        samples, fused = _traced(setting, setting.initial, length, key, request)
        return _result(setting, samples, length, request.paths, fused)
    differentiated = has_tracer((model, setting.initial))
    with progress("Stationary distribution", None):
        fixed = detach(setting)
        law, free = find_law(fixed, request, key, precision is not None, not differentiated)
    for note in law.notes:
        warn(note)
    if not differentiated:
        return law
    _check_differentiable(law)
    length = fit_length(
        setting.clock,
        request,
        setting.dynamics.structure.entries,
        law.dt,
        law.burn_in,
        law.duration,
    )
    start = _without_infection(setting) if free else setting.initial
    return dataclasses.replace(law, _slopes=_traced(setting, start, length, key, request)[0])
