"""`bifurcation`: the equilibria along one knob.

All that can be found at a few settings (`_all_equilibria.py`) are followed through the range
(`_branches.py`).
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from epijax.core._checks import check_range
from epijax.core._errors import InputError, error_context
from epijax.core._figures import draw
from epijax.core._progress import progress
from epijax.core._tracing import float_type, is_eager
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import Knob, ModelInstance
from epijax.models._model import AbstractModel
from epijax.runtime._xla import without_optimising
from epijax.theory._all_equilibria import MOST_SEARCHED, search, start_of
from epijax.theory._balance import Balance, by_compartment, flow_parts, flow_values, plain_laws
from epijax.theory._branches import Branches, Node, lies_on
from epijax.theory._disease_free import NEEDS_INITIAL, Initial
from epijax.theory._long_run import averaged, constant, long_run

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SETTINGS = np.array([0, *(np.arange(12) + 0.47) / 12, 1])  # shares of the range; none is round
_MEETS = 2e-3  # of the range, and of the most infection: where a branch ends on another


class Branch(NamedTuple):
    """Equilibria at the knob's `values`. Each of `states` has the axes (values, groups)."""

    values: np.ndarray
    states: dict[str, np.ndarray]
    infected: np.ndarray  # the sum of the infected compartments
    stable: np.ndarray


class BifurcationPoint(NamedTuple):
    """`kind` is "fold", "transcritical" or "hopf"."""

    kind: str
    value: float
    state: dict[str, np.ndarray]
    infected: float


@dataclasses.dataclass(frozen=True, eq=False)
class Bifurcation:
    """`backward` tells that unstable endemic equilibria leave the disease-free one on its stable side."""

    knob: str
    branches: list[Branch]
    points: list[BifurcationPoint]
    backward: bool

    def to_pandas(self) -> "pd.DataFrame":
        """A row to each equilibrium on each branch."""
        import pandas as pd

        tables = []
        for number, branch in enumerate(self.branches):
            columns = {
                "branch": number,
                f"knob:{self.knob}": branch.values,
                "stable": branch.stable,
            }
            for name, x in branch.states.items():
                label = name if x.shape[1] == 1 and name not in columns else name + "[{}]"
                columns |= {label.format(group): x[:, group] for group in range(x.shape[1])}
            tables.append(pd.DataFrame(columns))
        return pd.concat(tables, ignore_index=True)

    def plot(self) -> "Figure":
        """The infected against the knob: solid where stable, and dashed where not."""
        return draw("bifurcation", self)

    def __repr__(self) -> str:
        points = ", ".join(f"{point.kind} at {point.value:.6g}" for point in self.points)
        return (
            f"Bifurcation({self.knob}; {len(self.branches)} branch(es); {points or 'no bifurcation'}"
            f"{'; backward' * self.backward})"
        )


def _balances(
    case: ModelInstance, knob: Knob, low: float, high: float
) -> Callable[[float], Balance]:
    dtype, infected = float_type(case.model), tuple(case.model.infected)

    def along(function: Callable) -> Callable:
        def at(setting: jax.Array, *points: jax.Array) -> object:
            model, start, _ = case.with_knob(knob, setting)
            return function(averaged(long_run(model, resolved=False)), start, *points)

        return without_optimising(at)

    parts, values = along(flow_parts), along(flow_values)
    laws = along(lambda dynamics, start: (plain_laws(dynamics, start), start))

    @functools.lru_cache(4)
    def balance_at(share: float) -> Balance:
        setting = np.asarray(low + share * (high - low), dtype)
        own = functools.partial(parts, setting), functools.partial(values, setting)
        found, start = laws(setting)
        return Balance.given(*own, found, start, infected)

    return balance_at


def _follow(balance_at: Callable[[float], Balance]) -> list[tuple[Branches, list[Node]]]:
    found: list[tuple[Branches, list[Node]]] = []
    with progress("Following equilibria", 2 * len(_SETTINGS)) as advance:
        seeds = []
        for share in _SETTINGS:
            seeds.append(search(balance_at(share)))
            advance(1)
        sizes = np.max([0 * balance_at(0).start, *itertools.chain(*seeds)], 0)
        # From the middle outwards, since an end may be a special case, such as a rate of 0.
        for k in np.argsort(np.abs(_SETTINGS - 0.5)):
            for x in seeds[k]:
                face = Branches(balance_at, x > 0, sizes)
                v = face.coordinates(x, float(_SETTINGS[k]))
                same = (nodes for other, nodes in found if np.all(other.present == face.present))
                if not any(lies_on(v, nodes) for nodes in same) and (first := face.corrected(v)):
                    found += [(face, nodes)] if len(nodes := face.through(first)) > 1 else []
            advance(1)
    return found


def _is_backward(branches: list[Branch], width: float) -> bool:
    most = max(branch.infected.max() for branch in branches)
    free = [branch for branch in branches if not branch.infected.any()]
    for branch in (branch for branch in branches if branch.infected.any()):
        for order in (slice(None), slice(None, None, -1)):
            values, infected, stable = (
                x[order] for x in (branch.values, branch.infected, branch.stable)
            )
            for other in free:
                changes = other.values[1:][np.diff(other.stable)]
                meets = np.any(np.abs(changes - values[0]) < _MEETS * width)
                if meets and infected[0] < _MEETS * most and not stable[:2].any():
                    return True
    return False


def bifurcation(
    model: AbstractModel, knob: str, between: Sequence[float], *, initial: Initial = None
) -> Bifurcation:
    """The equilibria of the model without its noise, and their stability, as `knob` crosses a range.

    Args:
        initial: needed only for a closed population.

    Returns:
        A `Bifurcation`, with its `branches`, the `points` at which stability changes, and whether the
        bifurcation is `backward`.

    Examples:
        >>> import epijax as ej
        >>> model = ej.load_scenario("backward-bifurcation").model
        >>> found = ej.bifurcation(model, "beta", (0.1, 1))
        >>> [point.kind for point in found.points], found.backward
        (['fold', 'transcritical'], True)
    """
    if not is_eager((model, initial)):
        raise InputError("A bifurcation diagram cannot be made under a JAX transformation.")
    (low, high), dynamics = check_range(knob, between), constant(model)
    sizes, case = dynamics.structure.sizes, ModelInstance(model, start_of(dynamics, initial))
    if dynamics.structure.entries > MOST_SEARCHED:
        raise InputError(
            f"A bifurcation diagram takes at most {MOST_SEARCHED} compartments over all groups. Merge "
            "some groups."
        )
    parsed = case.knob(knob)
    for setting in (low, high):
        with error_context(f"At {knob} = {setting:g}"):
            turned = case.with_knob(parsed, setting)
            Dynamics.of(turned.model).state(turned.initial)
    balance_at = _balances(case, parsed, low, high)
    middle = balance_at(_SETTINGS[len(_SETTINGS) // 2])
    if initial is None and len(middle.totals):
        raise InputError(NEEDS_INITIAL)

    def shown(face: Branches, node: Node) -> np.ndarray:
        x = face.state(node.v)
        return np.where(middle.is_rising(x), np.inf, x) if middle.counters.any() else x

    branches, points = [], []
    for face, nodes in _follow(balance_at):
        whole = nodes[:1]
        for a, b in itertools.pairwise(nodes):
            if a.growing != b.growing:
                kind, node = face.bifurcation(a, b)
                x, value = shown(face, node), float(low + node.v[-1] * (high - low))
                points.append(
                    BifurcationPoint(
                        kind, value, by_compartment(x, sizes), float(x[middle.infected].sum())
                    )
                )
                whole += [node, node._replace(growing=b.growing)]
            whole.append(b)
        states = np.array([shown(face, node) for node in whole])
        values = low + (high - low) * np.array([node.v[-1] for node in whole])
        stable = np.array([node.growing == 0 for node in whole])
        branches.append(
            Branch(values, by_compartment(states, sizes), states[:, middle.infected].sum(1), stable)
        )
    if not branches:
        raise InputError(
            f"No isolated equilibrium was found for {knob} from {low:g} to {high:g}. A closed population "
            "in which immunity lasts has a continuum of them, and one that grows has none."
        )
    branches.sort(key=lambda branch: branch.infected.max())
    points.sort(key=lambda point: point.value)
    return Bifurcation(knob, branches, points, _is_backward(branches, high - low))
