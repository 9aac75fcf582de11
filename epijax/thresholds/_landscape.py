"""The quantity that a search works on, as a function of some knobs."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from epijax._errors import InputError, blame, warn
from epijax._tracing import detach, float_type, has_tracer, is_eager
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import Knob, check_apart, parameters
from epijax.models._model import AbstractModel
from epijax.models._parameters import check_model
from epijax.models._structure import describe
from epijax.solve._brownian import check_key
from epijax.solve._devices import tuned
from epijax.theory._bistability import BISTABLE, is_bistable
from epijax.theory._disease_free import Initial
from epijax.theory._long_run import lasting
from epijax.theory._r0 import r0
from epijax.theory._theorems import bound as theorem
from epijax.thresholds._cautions import cautions
from epijax.thresholds._effort import (
    RELATIVE_PRECISION,
    Demand,
    glance_bias,
    glance_effort,
    shortcomings,
    sketch_effort,
    stderr,
)
from epijax.thresholds._growth_rate import PATHS, improve, tune
from epijax.thresholds._invasion import Invasion, resurvey, survey
from epijax.thresholds._lyapunov import FEW_PATHS, Effort, Measurement, measure

GROWTH_RATE, R0 = "growth rate", "R0"
ROUGH = 8.0  # times the usual standard error: enough to find one's way
SIGNIFICANT = 3.5  # standard errors
_MOST_GLANCES = 3
_WITHIN_REACH = 4  # times a pilot's precision: beyond it, its step bias is too noisy to plan by

Point = Float[np.ndarray, " knobs"]


class Local(NamedTuple):
    """The quantity at a point, and nearby on the same noise, where it is therefore smooth."""

    value: float
    stderr: float
    by_path: Float[np.ndarray, " paths"]
    sample: Callable[[AbstractModel, Initial], Float[Array, " paths"]]
    doubts: list[str]
    pilot: tuple[Effort, Measurement] | None = None


def _turned(model: AbstractModel, knobs: tuple[Knob, ...], point: Point) -> AbstractModel:
    for knob, setting in zip(knobs, point, strict=True):
        model = knob.apply(model, setting)
    return model


_turned_at_once = tuned(_turned)


@dataclasses.dataclass(frozen=True)
class Landscape:
    """`quantity` is GROWTH_RATE, R0 (less 1, so that it too crosses 0) or the id of a bound c."""

    model: AbstractModel
    initial: Initial
    knobs: tuple[Knob, ...]
    low: Point
    high: Point
    quantity: str
    key: PRNGKeyArray | None

    @staticmethod
    def of(
        model: AbstractModel,
        initial: Initial,
        ranges: Sequence[tuple[str, Sequence[float]]],
        bound: str | None,
        key: PRNGKeyArray | None,
    ) -> "Landscape":
        describe(model)
        model, initial = detach((model, initial))
        if not is_eager((model, initial)):
            raise InputError("A search decides as it goes, so it cannot run under jit or vmap.")
        if bound is None:
            check_key(key)
        else:
            theorem(model, bound)
        knobs = tuple(Knob.parse(text, parameters(model)) for text, _ in ranges)
        check_apart(knobs, parameters(model))
        low, high = np.array([_interval(*entry) for entry in ranges]).T
        return Landscape(model, initial, knobs, low, high, bound or GROWTH_RATE, key)

    @property
    def name(self) -> str:
        return {GROWTH_RATE: "the growth rate", R0: R0}.get(self.quantity, f"c of {self.quantity}")

    def spell(self, point: Point) -> str:
        return ", ".join(f"{k.text} = {x:.6g}" for k, x in zip(self.knobs, point, strict=True))

    def model_at(self, point: Point, model: AbstractModel | None = None) -> AbstractModel:
        if model is None:
            return _turned_at_once(self.model, self.knobs, np.asarray(point))
        return _turned(model, self.knobs, point)

    def why_undefined(self, point: Point) -> str:
        if self.quantity in (GROWTH_RATE, R0):
            return f"At {self.spell(point)}, {self.name} is not finite: check that no rate is negative."
        return f"At {self.spell(point)}: {theorem(self.model_at(point), self.quantity).conclusion}"

    @functools.cached_property
    def _periodic(self) -> bool:
        return bool(lasting(self.model)[1])

    @functools.cached_property
    def _start(self) -> Initial:
        """`initial` as arrays, whose values compiled code does not depend on."""
        if self.initial is None:
            return None
        return Dynamics(self.model, describe(self.model)).state(self.initial)

    @functools.cached_property
    def _pilot_key(self) -> PRNGKeyArray:
        assert self.key is not None
        return jax.random.fold_in(self.key, 0)

    def _survey(self, model: AbstractModel, initial: Initial) -> Invasion:
        if self._periodic or has_tracer((model, initial)):
            return survey(model, initial)
        check_model(model)
        return resurvey(model, self._start)

    def glance(self, point: Point, guess: float) -> tuple[float, float] | None:
        """The growth rate and an error that covers its biases, if a short run leaves its sign in
        no doubt. `guess` only sets the length of the first run."""
        if self.quantity != GROWTH_RATE:
            return None
        with blame(f"At {self.spell(point)}"):
            invasion = self._survey(self.model_at(point), self.initial)
        if not invasion.is_random:
            return None
        size = np.fmax(abs(guess), float(invasion.scale) / 4)
        for _ in range(_MOST_GLANCES):
            effort = glance_effort(invasion, size)
            if effort is None:
                break
            found = measure(invasion.walker, effort, self._pilot_key, FEW_PATHS)
            value = float(found.value)
            error = float(found.sampling) + glance_bias(invasion, effort, found) / SIGNIFICANT
            if abs(value) > SIGNIFICANT * error:
                return value, error
            size = np.minimum(abs(value), size / 2)
        return None

    def at(
        self,
        point: Point,
        looseness: float = 1.0,
        precision: float | None = None,
        near: Local | None = None,
    ) -> Local:
        """With the standard error `precision`, or else `looseness` times the usual one.

        What was found `near` the point saves a pilot run.
        """
        with blame(f"At {self.spell(point)}"):
            model = self.model_at(point)
            if self.quantity != GROWTH_RATE:
                check_model(model)
                return self._exact(self._closed_form, model)
            invasion = self._survey(model, self.initial)
            if not invasion.is_random:
                nearby = self.model_at(point + self._nudges(point))
                if not self._survey(nearby, self.initial).is_random:
                    return self._exact(lambda *case: self._survey(*case).of_mean, model)
        demand = Demand(
            precision or looseness * RELATIVE_PRECISION * float(invasion.scale), None, None
        )
        effort, key, found = self._run(invasion, demand, near.pilot if near else None)
        paths, faults = len(found.by_path), shortcomings(invasion, demand, effort, found)
        doubts = [
            f"The growth rate behind this result is in doubt, because {text.split(':')[0]}."
            for text, fault in faults.items()
            if fault
        ]
        return Local(
            float(found.value),
            float(stderr(invasion, found)),
            np.asarray(found.by_path),
            lambda *case: measure(self._survey(*case).walker, effort, key, paths).by_path,
            doubts + cautions(model, invasion.cautions),
            (effort, found) if paths == FEW_PATHS else None,
        )

    def _run(
        self, invasion: Invasion, demand: Demand, pilot: tuple[Effort, Measurement] | None
    ) -> tuple[Effort, PRNGKeyArray, Measurement]:
        """Few paths where they are enough, since each must pay for its own burn-in."""
        assert self.key is not None
        if pilot is None:
            effort = sketch_effort(invasion)
            pilot = effort, measure(invasion.walker, effort, self._pilot_key, FEW_PATHS)
            if not any(shortcomings(invasion, demand, *pilot).values()):
                return effort, self._pilot_key, pilot[1]
        if pilot[1].sampling <= _WITHIN_REACH * demand.precision:
            effort, key, found = improve(invasion, demand, self.key, FEW_PATHS, *pilot)
        else:
            effort, key, found = tune(invasion, demand, self.key, PATHS)
        assert found is not None
        return effort, key, found

    def _exact(
        self, function: Callable[[AbstractModel, Initial], Array], model: AbstractModel
    ) -> Local:
        by_path = np.asarray(function(model, self.initial)).reshape(1)
        return Local(float(by_path[0]), 0.0, by_path, lambda *case: function(*case)[None], [])

    def _closed_form(self, model: AbstractModel, initial: Initial) -> Array:
        return (
            r0(model, initial) - 1
            if self.quantity == R0
            else jnp.asarray(theorem(model, self.quantity).value)
        )

    def moved(self, local: Local, point: Point) -> Local:
        """`local` at another point, on the same noise."""
        with blame(f"At {self.spell(point)}"):
            by_path = np.asarray(local.sample(self.model_at(point), self.initial))
        return local._replace(value=float(by_path.mean()), by_path=by_path)

    def _nudges(self, point: Point) -> Point:
        share = np.finfo(float_type(self.model)).eps ** 0.37
        size = share * np.maximum(np.abs(point), 1e-3 * (self.high - self.low))
        return np.where(point + size > self.high, -size, size)

    def slopes(self, local: Local, point: Point) -> Float[np.ndarray, "knobs paths"]:
        """Each path's gradient at `point`, where `local` stands.

        On common noise a difference is as good as a derivative, and needs nothing more compiled.
        """
        nudges = self._nudges(point)
        nearby = [self.moved(local, point + step).by_path for step in np.diag(nudges)]
        return np.array(
            [(by_path - local.by_path) / h for by_path, h in zip(nearby, nudges, strict=True)]
        )

    def gradient(self, local: Local, point: Point) -> Point:
        return self.slopes(local, point).mean(1)

    def closed_at(self, point: Point) -> bool:
        """Whether the growth rate there rests on the initial size of the population."""
        growth = self.quantity == GROWTH_RATE
        return growth and bool(self._survey(self.model_at(point), self.initial).closed)

    def bistable_at(self, points: Sequence[Point]) -> bool:
        """Whether a negative growth rate fails to end a large infection at any. If so, it warns."""
        if self.quantity != GROWTH_RATE:
            return False
        for point in points:
            if is_bistable(self.model_at(point), self._start):
                warn(f"Near {self.spell(point)} {BISTABLE}")
                return True
        return False

    def with_fresh_noise(self) -> "Landscape":
        key = None if self.key is None else jax.random.fold_in(self.key, 2**20)
        return dataclasses.replace(self, key=key)


def voice(doubts: Sequence[str]) -> None:
    for doubt in dict.fromkeys(doubts):
        warn(doubt)


def _interval(knob: str, ends: Sequence[float]) -> tuple[float, float]:
    try:
        low, high = (float(end) for end in ends)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(
            f"The range of {knob} must be two numbers, the lower first, not {ends!r:.60}."
        )
    return low, high
