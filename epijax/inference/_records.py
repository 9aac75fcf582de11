"""One series of data, laid on a model's clock."""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from epijax._errors import InputError, blame, listing, unknown, warn
from epijax._tracing import has_tracer, known
from epijax.inference._distributions import NAMED, own_parameters
from epijax.io._calendar import Calendar
from epijax.io._series import spell_times
from epijax.models._flows import State, Time, total
from epijax.models._knobs import Entry, Knob
from epijax.models._observe import Observe
from epijax.models._structure import Structure

MAX_ROWS = 1_000_000


class Column(NamedTuple):
    """What was read for one observation, in model time. Cells are as in a `Series`."""

    times: np.ndarray
    lower: Any
    upper: Any
    groups: tuple[str, ...] | None
    first_is_total: bool


class Gauge(NamedTuple):
    """Which entries of the state an observation reads, and how many groups its data have."""

    entries: tuple[Entry, ...]
    flows: tuple[str, ...]
    width: int

    def mean(self, observe: Observe, t: Time, x: State) -> Float[Array, " width"]:
        if callable(observe.of):
            parts = [jnp.atleast_1d(observe.of(t, x))]
        else:
            parts = [jnp.atleast_1d(x[name][place]) for name, place in self.entries]
        reporting = observe.parameters.get("reporting", 1)
        parts = [reporting * part for part in parts]
        parts = [total(part) if self.width == 1 else part for part in parts]
        return sum(parts[1:], parts[0])


class Cells(eqx.Module):
    """One observation's data at every time of a record, NaN where it has none."""

    lower: Float[Array, "times width"]
    upper: Float[Array, "times width"]
    closes: Bool[Array, " times"]  # whether a reporting interval ends there
    gauge: Gauge = eqx.field(static=True)
    censored: bool = eqx.field(static=True)
    spans: bool = eqx.field(static=True)  # whether an interval holds another observation's times


class Record(NamedTuple):
    """`times` start at 0."""

    times: np.ndarray
    cells: tuple[Cells, ...]
    columns: tuple[Column, ...]


def rows_at(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where `wanted` lie in a record's `times`, which keep the first of any that were merged."""
    return np.searchsorted(times, wanted, "right") - 1


class _Noting(Mapping[str, Array]):
    """A state that notes which of its entries are read."""

    def __init__(self, x: State) -> None:
        self.x = x
        self.read: dict[str, None] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self.x:
            raise unknown("compartment or named flow", name, self.x)
        self.read[name] = None
        return self.x[name]

    def __contains__(self, name: object) -> bool:
        return name in self.x

    def __iter__(self) -> Iterator[str]:
        return iter(self.x)

    def __len__(self) -> int:
        return len(self.x)


def _check_own_density(observe: Observe, width: int) -> None:
    """A sum over groups in place of each one's density would be counted once for each."""
    density, cells, p = observe.distribution, np.ones(width), own_parameters(observe)
    assert callable(density)
    try:
        inspect.signature(density).bind(cells, cells, **p)
    except TypeError as error:
        arguments = ", ".join(["value", "mean", *p])
        raise InputError(
            f"The distribution is called as log_density({arguments}), but: {error}. Give Observe "
            "each parameter that the function takes, and no other."
        ) from None
    shape = jax.eval_shape(lambda x: jnp.atleast_1d(density(x, x, **p)), cells).shape
    if shape != (width,):
        raise InputError(
            f"The distribution gives the shape {shape} for {width} group(s). Return each group's "
            "log-density, without summing."
        )


def _gauge(observe: Observe, structure: Structure, width: int) -> Gauge:
    sizes = structure.sizes | structure.flow_sizes
    shapes: Any = {name: np.zeros(size) for name, size in sizes.items()}
    if callable(observe.of):
        noted, of = [], observe.of

        def call(t: Time, x: State) -> Array:
            noted.append(_Noting(x))
            return jnp.atleast_1d(of(t, noted[0]))

        lengths = [jax.eval_shape(call, 0.0, shapes).shape]
        entries = tuple(Entry(name, ()) for name in noted[0].read)
    else:
        if observe.of in sizes:
            entries = (Entry(observe.of, ()),)
        else:
            entries = Knob.parse(f"scale:{observe.of}", shapes, "compartment or named flow").entries
        lengths = [shapes[name][place].shape or (1,) for name, place in entries]
    for length in lengths:
        if len(length) > 1 or width not in (1, length[0]):
            raise InputError(
                f"The data have {width} group(s), but what is observed has the shape {length}. Give "
                "data for each group, or for their sum."
            )
    for name, value in observe.parameters.items():
        if name != "reporting" and callable(observe.distribution):
            continue
        for wanted in lengths if name == "reporting" else [(width,)]:
            if value.shape not in ((), wanted):
                raise InputError(
                    f"{name} has {value.size} entries for {wanted[0]} group(s). Give one number, "
                    "or one per group."
                )
    if callable(observe.distribution):
        _check_own_density(observe, width)
    flows = tuple(dict.fromkeys(name for name, _ in entries if name in structure.flow_sizes))
    return Gauge(entries, flows, width)


def spell_time(calendar: Calendar, time: float) -> str:
    dates = calendar.dates(np.array([time]))
    return f"{calendar.unit or 'time'} {time:g}" if dates is None else spell_times(dates)[0]


def _check_cells(observe: Observe, column: Column, calendar: Calendar) -> None:
    if has_tracer(column):
        return
    lower, upper, law = column.lower, column.upper, NAMED.get(observe.distribution)
    exact = lower == upper
    rules = {"is infinite": exact & np.isinf(lower)}
    if law is None:
        rules["is censored, which needs one of the named distributions"] = lower < upper
    elif law.counts:
        rules[
            'is negative. Choose a rule for corrections (corrections = "earlier"), or mark it missing'
        ] = upper < 0
        rules["is not a whole number. Use the distribution normal or lognormal"] = (
            np.where(exact & np.isfinite(lower), lower, 0) % 1 != 0
        )
        rules["is the top of a range with no whole number in it. Check the table"] = (
            lower < upper
        ) & (np.ceil(lower) > np.floor(upper))
    elif law.signed:
        rules["has an unbounded density with `cv` alone. Give `sd` as well"] = (
            exact & (lower == 0) & ("sd" not in observe.parameters)
        )
    else:
        rules["is not above 0, as lognormal data must be. Use another distribution"] = upper <= 0
    for rule, broken in rules.items():
        if broken.any():
            row, group = np.argwhere(broken)[0]
            when = spell_time(calendar, float(column.times[row]))
            raise InputError(f"The value at {when}, {upper[row, group]:g}, {rule}.")


def _first_start(column: Column, calendar: Calendar) -> float:
    """When the first reporting interval of a flow begins: it is as long as the second."""
    times = column.times
    if times[0] <= 0:
        raise InputError(
            f"The first row is a total up to {spell_time(calendar, times[0])}, when the model starts. "
            "Start the model a reporting interval earlier, or leave that row out with `from`."
        )
    if column.first_is_total or len(times) == 1:
        return 0.0
    start = 2 * times[0] - times[1]
    if start < -0.12 * times[0]:  # months differ by that much
        warn(
            f"The first total, at {spell_time(calendar, times[0])}, covers a shorter interval than the "
            "second, since the model starts within it. If it should not, start the model earlier."
        )
    return start if start > 1e-6 * times[0] else 0.0


def _in_order(column: Column, labels: tuple[str, ...] | None) -> Column:
    """With its groups in the model's order."""
    if not labels or not column.groups or len(labels) != len(column.groups):
        return column
    if set(labels) != set(column.groups):
        warn(
            f"The data's groups ({listing(column.groups)}) are matched by position to the model's "
            f"({listing(labels)}). To match them by name, give both the same labels."
        )
        return column
    order = [column.groups.index(label) for label in labels]
    return column._replace(
        lower=column.lower[:, order], upper=column.upper[:, order], groups=labels
    )


def make_record(
    columns: Sequence[Column],
    observe: tuple[Observe, ...],
    structure: Structure,
    calendar: Calendar,
    labels: tuple[str, ...] | None,
    dtype: np.dtype,
) -> Record:
    gauges, ends, ordered = [], [], []
    for entry, column in zip(observe, columns, strict=True):
        with blame(f"Observing {entry.label}"):
            if column.times[0] < 0:
                raise InputError(
                    f"The data begin at {spell_time(calendar, column.times[0])}, before the model "
                    "starts. Start it earlier, or leave those rows out with `from`."
                )
            gauges.append(_gauge(entry, structure, column.lower.shape[1]))
            _check_cells(entry, column, calendar)
            ends.append(
                np.r_[_first_start(column, calendar) if gauges[-1].flows else 0, column.times]
            )
            ordered.append(_in_order(column, labels) if isinstance(entry.column, str) else column)
    times = np.unique(np.concatenate(ends))
    # Times that differ by rounding alone are one time.
    times = times[np.r_[True, np.diff(times) > 1e-10 * times[-1]]]
    if not 1 < len(times) <= MAX_ROWS + 2:
        raise InputError(f"The data must have 1 to {MAX_ROWS:,} times after time 0.")

    def lay(entry: Observe, column: Column, gauge: Gauge, ends: np.ndarray) -> Cells:
        rows = rows_at(times, ends)
        merged = np.diff(rows) == 0
        merged[0] &= bool(gauge.flows)  # a level may be seen at the start
        if merged.any():
            first, second = ends[np.argmax(merged) :][:2].tolist()
            raise InputError(
                f"Observing {entry.label}: The times {first} and {second} differ only by rounding. "
                "Combine their rows, or leave one out."
            )
        closes, source = np.zeros(len(times), bool), np.full(len(times), -1)
        closes[rows], closes[0], source[rows[1:]] = True, True, np.arange(len(column.times))
        numpy: Any = jnp if has_tracer(column) else np
        lower, upper = (
            jnp.asarray(numpy.where(source[:, None] < 0, np.nan, bound[source]), dtype)
            for bound in (column.lower, column.upper)
        )
        censored = not has_tracer(column) and bool(np.any(column.lower < column.upper))
        spans = bool(gauge.flows) and not closes.all()
        return Cells(lower, upper, jnp.asarray(closes), gauge, censored, spans)

    cells = tuple(map(lay, observe, ordered, gauges, ends))
    values = [known(entry.lower) for entry in cells]
    if all(x is not None and np.isnan(x).all() for x in values):
        raise InputError("Every value is missing. See how the table is read with `epijax data`.")
    return Record(times, cells, tuple(ordered))
