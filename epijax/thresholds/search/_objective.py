"""The quantity that a search works on, as a function of some knobs. The methods are our own.

Its sign is taken from the shortest run that puts it 3.5 errors from 0, biases included. Its slopes
are differences on common noise, (q(x + δ) − q(x))/δ. In a knob that changes how often switches or jumps
come, q is smooth only on average, and the difference is central and wide.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from epijax.core._checks import check_range
from epijax.core._errors import InputError, error_context, warn
from epijax.core._tracing import detach, float_type, has_tracer, is_eager
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import Knob, ModelInstance, check_apart, parameters
from epijax.models._model import AbstractModel
from epijax.models._parameters import check_model
from epijax.models._probes import event_rates
from epijax.models._structure import Structure, describe
from epijax.runtime._xla import jit_unoptimised
from epijax.solve.random._threefry import check_key, fold_in
from epijax.theory._bistability import BISTABLE, is_bistable
from epijax.theory._disease_free import Initial
from epijax.theory._r0 import r0
from epijax.theory.theorems._theorems import bound as theorem
from epijax.thresholds.lyapunov._adaptive_runs import (
    GrowthEstimate,
    estimate_growth,
)
from epijax.thresholds.lyapunov._cautions import cautions
from epijax.thresholds.lyapunov._event_slopes import EVENT_NUDGE
from epijax.thresholds.lyapunov._linearised_system import (
    LinearisedSystem,
    compiles_whole,
    linearise,
    linearise_compiled,
)
from epijax.thresholds.lyapunov._lyapunov_exponent import (
    FEW_PATHS,
    SIGNIFICANT,
    measure,
)
from epijax.thresholds.lyapunov._run_length import (
    AccuracyTarget,
    quick_sign_bias,
    quick_sign_length,
)

GROWTH_RATE, R0 = "growth rate", "R0"
ROUGH = 8.0  # times the usual standard error: enough to find one's way
_MOST_QUICK_RUNS = 3  # each twice as long as the last, before a proper run is cheaper
_FIRST_GUESS = 1 / 4  # of the usual size of the growth rate, by which the first quick run is sized
_NUDGE_POWER = 0.37  # of the precision: a little over the third that suits a difference of slopes
_LEAST_NUDGED = 1e-3  # of a knob's range: the size that it counts as having near 0
_LEAST_WIDE = 0.02  # the same, for a wide difference

Settings = Float[np.ndarray, " knobs"]


class Evaluation(NamedTuple):
    """The quantity at a point, and nearby on the same noise, where it is therefore smooth."""

    value: float
    stderr: float
    by_path: Float[np.ndarray, " paths"]
    sample: Callable[[AbstractModel, Initial], Float[Array, " paths"]]
    doubts: list[str]
    growth: GrowthEstimate | None = None

    @property
    def is_zero(self) -> bool:
        """Within two standard errors."""
        return abs(self.value) <= 2 * self.stderr


def _turned(model: AbstractModel, knobs: tuple[Knob, ...], point: Settings) -> AbstractModel:
    return ModelInstance(model, {}).with_knobs(knobs, point).model


_turned_at_once = jit_unoptimised(_turned)
_event_rates = jit_unoptimised(event_rates)


@dataclasses.dataclass(frozen=True)
class ThresholdObjective:
    """`quantity` is GROWTH_RATE, R0 (less 1, so that it too crosses 0) or the id of a bound c."""

    model: AbstractModel
    initial: Initial
    knobs: tuple[Knob, ...]
    low: Settings
    high: Settings
    quantity: str
    key: PRNGKeyArray | None

    @staticmethod
    def of(
        model: AbstractModel,
        initial: Initial,
        ranges: Sequence[tuple[str, Sequence[float]]],
        bound: str | None,
        key: PRNGKeyArray | None,
    ) -> "ThresholdObjective":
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
        low, high = np.array([check_range(*entry) for entry in ranges]).T
        return ThresholdObjective(model, initial, knobs, low, high, bound or GROWTH_RATE, key)

    @property
    def name(self) -> str:
        return {GROWTH_RATE: "the growth rate", R0: R0}.get(self.quantity, f"c of {self.quantity}")

    @property
    def width(self) -> Settings:
        return self.high - self.low

    def scaled(self, shares: Settings) -> Settings:
        """The settings at these shares of the knobs' ranges."""
        return self.low + self.width * shares

    def format_point(self, point: Settings) -> str:
        return ", ".join(f"{k.text} = {x:.6g}" for k, x in zip(self.knobs, point, strict=True))

    def model_at(self, point: Settings, model: AbstractModel | None = None) -> AbstractModel:
        if model is None:
            return _turned_at_once(self.model, self.knobs, np.asarray(point))
        return _turned(model, self.knobs, point)

    def why_undefined(self, point: Settings) -> str:
        place = self.format_point(point)
        if self.quantity in (GROWTH_RATE, R0):
            return f"At {place}, {self.name} is not finite: check that no rate is negative."
        return f"At {place}: {theorem(self.model_at(point), self.quantity).conclusion}"

    @functools.cached_property
    def _structure(self) -> Structure:
        return describe(self.model)

    @functools.cached_property
    def _compiles_whole(self) -> bool:
        return compiles_whole(self.model)

    @functools.cached_property
    def moves_events(self) -> Bool[np.ndarray, " knobs"]:
        """For each knob, whether it changes a rate of switching or of jumps."""
        if self.quantity != GROWTH_RATE or not self._structure.has_events:
            return np.zeros(len(self.knobs), bool)

        def rates(shares: Settings) -> np.ndarray:
            return np.asarray(
                _event_rates(Dynamics(self.model_at(self.scaled(shares)), self._structure))
            )

        middle = np.full(len(self.knobs), 0.4)
        return np.array([np.any(rates(middle) != rates(x)) for x in middle + np.diag(middle)])

    @functools.cached_property
    def _start(self) -> Initial:
        """`initial` as arrays, whose values compiled code does not depend on."""
        if self.initial is None:
            return None
        return Dynamics(self.model, self._structure).state(self.initial)

    @functools.cached_property
    def _pilot_key(self) -> PRNGKeyArray:
        assert self.key is not None
        return fold_in(self.key, 0)

    def _linearise(self, model: AbstractModel, initial: Initial) -> LinearisedSystem:
        if not self._compiles_whole or has_tracer((model, initial)):
            return linearise(model, initial)
        check_model(model)
        return linearise_compiled(model, self._start)

    def quick_sign(self, point: Settings, guess: float) -> tuple[float, float] | None:
        """The growth rate and an error that covers its biases, if a short run leaves its sign in
        no doubt. `guess` only sets the length of the first run."""
        # A short run may miss rare events, and then looks surer than it is.
        if self.quantity != GROWTH_RATE or self._structure.has_environment:
            return None
        with error_context(f"At {self.format_point(point)}"):
            system = self._linearise(self.model_at(point), self.initial)
        if not system.is_random:
            return None
        size = np.fmax(abs(guess), _FIRST_GUESS * float(system.scale))
        for _ in range(_MOST_QUICK_RUNS):
            length = quick_sign_length(system, size)
            if length is None:
                break
            found = measure(system.kernel, length, self._pilot_key, FEW_PATHS)
            value = float(found.value)
            error = float(found.sampling) + quick_sign_bias(system, length, found) / SIGNIFICANT
            if abs(value) > SIGNIFICANT * error:
                return value, error
            size = np.minimum(abs(value), size / 2)
        return None

    def at(
        self,
        point: Settings,
        looseness: float = 1.0,
        precision: float | None = None,
        near: Evaluation | None = None,
    ) -> Evaluation:
        """With the standard error `precision`, or else `looseness` times the usual one.

        What was found `near` the point saves a pilot run.
        """
        with error_context(f"At {self.format_point(point)}"):
            model = self.model_at(point)
            if self.quantity != GROWTH_RATE:
                check_model(model)
                return self._exact(self._closed_form, model)
            system = self._linearise(model, self.initial)
            if not system.is_random:
                nearby = self.model_at(point + self._nudges(point))
                if not self._linearise(nearby, self.initial).is_random:
                    return self._exact(lambda *case: self._linearise(*case).of_mean, model)
        assert self.key is not None
        options: dict = {"looseness": looseness, "near": near and near.growth, "force_run": True}
        growth = estimate_growth(
            system, self.key, AccuracyTarget(precision or None), None, **options
        )
        doubts = [
            f"The growth rate behind this result is in doubt, because {shortcoming.value[0]}."
            for shortcoming, flag in growth.flags.items()
            if flag
        ]
        return Evaluation(
            float(growth.found.value),
            float(growth.stderr),
            np.asarray(growth.found.by_path),
            lambda *case: growth.on_same_noise(self._linearise(*case)),
            doubts + cautions(model, system.cautions),
            growth,
        )

    def _exact(
        self, function: Callable[[AbstractModel, Initial], Array], model: AbstractModel
    ) -> Evaluation:
        by_path = np.asarray(function(model, self.initial)).reshape(1)
        return Evaluation(float(by_path[0]), 0.0, by_path, lambda *case: function(*case)[None], [])

    def _closed_form(self, model: AbstractModel, initial: Initial) -> Array:
        return (
            r0(model, initial) - 1
            if self.quantity == R0
            else jnp.asarray(theorem(model, self.quantity).value)
        )

    def moved(self, evaluation: Evaluation, point: Settings) -> Evaluation:
        """`evaluation` at another point, on the same noise."""
        with error_context(f"At {self.format_point(point)}"):
            by_path = np.asarray(evaluation.sample(self.model_at(point), self.initial))
        return evaluation._replace(value=float(by_path.mean()), by_path=by_path)

    def _nudges(self, point: Settings) -> Settings:
        share = np.finfo(float_type(self.model)).eps ** _NUDGE_POWER
        size = share * np.maximum(np.abs(point), _LEAST_NUDGED * self.width)
        return np.where(point + size > self.high, -size, size)

    def slopes(self, evaluation: Evaluation, point: Settings) -> Float[np.ndarray, "knobs paths"]:
        """Each path's gradient at `point`, where `evaluation` stands.

        On common noise a difference is as good as a derivative, and needs nothing more compiled.
        """
        nudges, slopes = self._nudges(point), []
        wide = EVENT_NUDGE * np.maximum(np.abs(point), _LEAST_WIDE * self.width)
        for k, axis in enumerate(np.eye(len(point))):
            if self.moves_events[k]:
                ends = [
                    np.clip(point + side * wide * axis, self.low, self.high) for side in (-1, 1)
                ]
                low, high = (self.moved(evaluation, end).by_path for end in ends)
                slopes.append((high - low) / (ends[1] - ends[0])[k])
            else:
                nearby = self.moved(evaluation, point + nudges * axis).by_path
                slopes.append((nearby - evaluation.by_path) / nudges[k])
        return np.array(slopes)

    def gradient(self, evaluation: Evaluation, point: Settings) -> Settings:
        return self.slopes(evaluation, point).mean(1)

    def closed_at(self, point: Settings) -> bool:
        """Whether the growth rate there rests on the initial size of the population."""
        growth = self.quantity == GROWTH_RATE
        return growth and bool(self._linearise(self.model_at(point), self.initial).closed)

    def bistable_at(self, points: Sequence[Settings]) -> bool:
        """Whether a negative growth rate fails to end a large infection at any. If so, it warns."""
        if self.quantity != GROWTH_RATE:
            return False
        for point in points:
            if is_bistable(self.model_at(point), self._start):
                warn(f"Near {self.format_point(point)} {BISTABLE}")
                return True
        return False

    def with_fresh_noise(self) -> "ThresholdObjective":
        key = None if self.key is None else fold_in(self.key, 2**20)
        return dataclasses.replace(self, key=key)


def warn_of(doubts: Sequence[str]) -> None:
    for doubt in dict.fromkeys(doubts):
        warn(doubt)
