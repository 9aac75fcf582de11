"""`cheapest_control`: the least change of many knobs that brings the growth rate down to a target."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from epijax._errors import InputError, warn
from epijax._progress import progress
from epijax._results import estimate
from epijax.models._arrays import shaped
from epijax.models._knobs import parameters
from epijax.models._model import AbstractModel
from epijax.solve._grid import check_positive
from epijax.theory._disease_free import Initial
from epijax.thresholds._landscape import ROUGH, Landscape, Local, Point, voice

if TYPE_CHECKING:
    import pandas as pd

_MOST_STEPS = 60
_STRIDE = 0.25  # the most that one step moves a knob, as a share of its range


@dataclasses.dataclass(frozen=True, eq=False)
class Control:
    """The knobs' `settings`, the `model` that they give, and their `cost`.

    `value` and `stderr` are `quantity` there, measured on noise that the search did not see. If
    `found` is false, no change within the limits was found to reach `target`, and the settings are
    those that came closest. If `bistable`, they stop a rare infection but not a large one.
    `closed` tells that the growth rate was taken at the initial population.
    """

    found: bool
    settings: dict[str, float]
    before: dict[str, float]
    cost: float
    value: float
    stderr: float
    target: float
    quantity: str
    model: AbstractModel
    bistable: bool = False
    closed: bool = False

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return (
            pd.DataFrame({"before": self.before, "after": self.settings})
            .rename_axis("knob")
            .reset_index()
        )

    def __repr__(self) -> str:
        settings = ", ".join(f"{knob} = {value:.4g}" for knob, value in self.settings.items())
        outcome = f"cost {self.cost:.4g}" if self.found else f"target {self.target:g} NOT reached"
        outcome += ", but bistable" * self.bistable
        return (
            f"Control({settings}; {self.quantity} {estimate(self.value, self.stderr)}; {outcome})"
        )


class _Problem(NamedTuple):
    """In the variable z = (setting − start)/unit, the cost is z·z."""

    landscape: Landscape
    start: Point
    unit: Point
    target: float

    def point(self, z: Point) -> Point:
        return np.clip(self.start + self.unit * z, self.landscape.low, self.landscape.high)

    def project(self, wish: Point, z: Point, local: Local, gradient: Point) -> Point:
        """The point nearest `wish`, within the limits and a stride of `z`, that meets the target to
        first order; failing that, the one that comes closest."""
        low, high = (
            (end - self.start) / self.unit for end in (self.landscape.low, self.landscape.high)
        )
        low, high = (
            np.maximum(low, z - _STRIDE * (high - low)),
            np.minimum(high, z + _STRIDE * (high - low)),
        )
        gradient = np.nan_to_num(gradient) * self.unit
        direction = gradient / (np.abs(gradient).max() or 1)

        def pushed(force: float) -> Point:
            return np.clip(wish - force * direction, low, high)

        weak, strong = 0.0, 1e4 * (high - low).max()
        for _ in range(80):
            middle = (weak + strong) / 2
            enough = local.value + gradient @ (pushed(middle) - z) <= self.target
            weak, strong = (weak, middle) if enough else (middle, strong)
        return pushed(strong)

    def reached(self, local: Local) -> bool:
        return local.value <= self.target + 2 * local.stderr + 1e-6 * (1 + abs(self.target))


def _descend(
    problem: _Problem, z: Point, advance: Callable[[float], None]
) -> tuple[Point, Local, bool]:
    """Projected gradient descent on the cost. Also gives whether it came to rest."""
    landscape = problem.landscape
    # Steps that shrink damp the swing from side to side where the constraint is strongly curved.
    optimiser = optax.sgd(optax.exponential_decay(0.3, 20, 0.3))
    state, tuned = optimiser.init(z), problem.point(z)
    local = landscape.at(tuned, ROUGH)
    for _ in range(_MOST_STEPS):
        update, state = optimiser.update(jnp.asarray(2 * z), state)
        gradient = landscape.gradient(local, problem.point(z))
        z, old = problem.project(z + np.asarray(update), z, local, gradient), z
        point = problem.point(z)
        if np.max(np.abs(point - tuned) / (landscape.high - landscape.low)) > _STRIDE / 2:
            tuned, local = point, landscape.at(point, ROUGH)
        else:
            local = landscape.moved(local, point)
        if np.isnan(local.value):
            raise InputError(f"{landscape.why_undefined(point)} Narrow the limits.")
        advance(1)
        if np.linalg.norm(z - old) <= 2e-3 * np.linalg.norm(z):
            return z, local, True
    return z, local, False


def _polish(
    problem: _Problem, z: Point, rough: Local, precision: float | None
) -> tuple[Point, Local]:
    """Land on the target at full precision."""
    landscape = problem.landscape
    gradient, local = (
        landscape.gradient(rough, problem.point(z)),
        landscape.at(problem.point(z), 1.0, precision),
    )
    for _ in range(8):
        if abs(local.value - problem.target) <= 0.2 * local.stderr + 1e-9:
            break
        z, old = problem.project(0.5 * z, z, local, gradient), z
        if np.array_equal(z, old):
            break
        local = landscape.moved(local, problem.point(z))
    return z, local


def _pose(
    model: AbstractModel,
    knobs: Mapping[str, Sequence[float]],
    initial: Initial,
    bound: str | None,
    key: PRNGKeyArray | None,
    target: float,
) -> _Problem:
    usage = (
        'Give each knob as (low, high) or (low, high, cost), as in {"scale:transmission": (0, 1)}.'
    )
    if not (
        isinstance(knobs, Mapping)
        and knobs
        and all(np.shape(x) in [(2,), (3,)] for x in knobs.values())
    ):
        raise InputError(usage)
    landscape = Landscape.of(
        model, initial, [(text, x[:2]) for text, x in knobs.items()], bound, key
    )
    costs = [float(check_positive(f"The cost of {text}", (*x, 1)[2])) for text, x in knobs.items()]
    start = np.array([knob.current(parameters(landscape.model)) for knob in landscape.knobs])
    for text, now, low, high in zip(knobs, start, landscape.low, landscape.high, strict=True):
        if not low <= now <= high:
            raise InputError(
                f"{text} is {now:g} now, outside its limits {low:g} to {high:g}. Widen them."
            )
    unit = np.where(start != 0, np.abs(start), landscape.high - landscape.low) / np.sqrt(costs)
    return _Problem(landscape, start, unit, float(shaped("target", target, (), signed=True)))


def cheapest_control(
    model: AbstractModel,
    knobs: Mapping[str, Sequence[float]],
    *,
    key: PRNGKeyArray | None = None,
    initial: Initial = None,
    bound: str | None = None,
    target: float = 0.0,
    precision: float | None = None,
) -> Control:
    """The cheapest settings of `knobs` at which the growth rate is at most `target`.

    The cost is Σ cost·(change / present value)², where a knob that is now 0 has its range in place
    of its present value. The search is local, from the present values and then from mid-range.

    Args:
        knobs: each with (low, high) or (low, high, cost). The cost is 1 by default.
        initial: needed only for a closed population.
        bound: work on the bound c of this theorem instead, which needs no key.
        precision: the standard error of the growth rate at the answer.
    """
    problem = _pose(model, knobs, initial, bound, key, target)
    precision = None if precision is None else float(check_positive("precision", precision))
    landscape, z = problem.landscape, np.zeros(len(knobs))
    local, rested = landscape.at(problem.start, 1.0, precision), True
    if np.isnan(local.value):
        raise InputError(landscape.why_undefined(problem.start))
    with progress("Searching", None) as advance:
        if local.value > problem.target:
            z, local, rested = _descend(problem, z, advance)
            if not problem.reached(local):
                middle = ((landscape.low + landscape.high) / 2 - problem.start) / problem.unit
                again = _descend(problem, middle, advance)
                z, local, rested = again if again[1].value < local.value else (z, local, rested)
            z, local = _polish(problem, z, local, precision)
        point = problem.point(z)
        check = landscape.with_fresh_noise().at(point, 1.0, precision)
    voice(check.doubts)
    found = problem.reached(local) and problem.reached(
        check._replace(stderr=2 * np.hypot(check.stderr, local.stderr))
    )
    if not found:
        warn(
            f"No change within the limits was found that brings {landscape.name} to "
            f"{problem.target:g}. "
            f"The closest is {estimate(check.value, check.stderr)}. Widen the limits, or add knobs."
        )
    elif not rested:
        warn(
            "These settings reach the target, but the search had not come to rest: cheaper ones "
            "may exist."
        )
    return Control(
        found=bool(found),
        settings=dict(zip(knobs, point.tolist(), strict=True)),
        before=dict(zip(knobs, problem.start.tolist(), strict=True)),
        cost=float(z @ z),
        value=check.value,
        stderr=check.stderr,
        target=problem.target,
        quantity=landscape.quantity,
        model=landscape.model_at(point),
        bistable=bool(found) and problem.target <= 0 and landscape.bistable_at([point]),
        closed=landscape.closed_at(point),
    )
