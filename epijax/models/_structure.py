"""A model's static skeleton: sizes, flows' ends, and the layout of its Brownian motions."""

import dataclasses
from collections.abc import Mapping
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epijax._errors import InputError, unknown
from epijax._tracing import float_type, has_tracer
from epijax.models._flows import Flow, Noise, State
from epijax.models._model import AbstractModel
from epijax.models._schedules import resolve

MAX_STATE = 20_000


class Edge(NamedTuple):
    """A flow without its numbers."""

    source: str | None
    target: str | None
    name: str | None
    label: str
    size: int
    infection: bool


class Channel(NamedTuple):
    """A run of `size` independent Brownian motions, from entry `row` of the control onwards."""

    kind: Literal["compartment", "flow", "demographic"]
    compartment: str
    flow: int
    size: int
    row: int

    @property
    def rows(self) -> slice:
        return slice(self.row, self.row + self.size)


@dataclasses.dataclass(frozen=True)
class Structure:
    compartments: tuple[tuple[str, int], ...]
    infected: tuple[str, ...]
    edges: tuple[Edge, ...]
    channels: tuple[Channel, ...]
    # Brownian motions are drawn in pairs. These are the pairs that the control holds, numbered as
    # in the full model, so that leaving some out does not change the others.
    pairs: tuple[int, ...]
    width: int
    may_go_negative: bool
    reads_time: bool  # other than through schedules

    @property
    def sizes(self) -> dict[str, int]:
        return dict(self.compartments)

    @property
    def demographic(self) -> bool:
        return any(channel.kind == "demographic" for channel in self.channels)

    @property
    def flow_sizes(self) -> dict[str, int]:
        return {edge.name: edge.size for edge in self.edges if edge.name}

    def without(self, silent: set[str]) -> "Structure":
        """The structure with no Brownian motion for the `silent` compartments."""
        kept = [c for c in self.channels if c.compartment not in silent]
        pairs = sorted({row // 2 for c in kept for row in range(c.row, c.row + c.size)})
        place = {pair: index for index, pair in enumerate(pairs)}
        moved = tuple(c._replace(row=2 * place[c.row // 2] + c.row % 2) for c in kept)
        return dataclasses.replace(self, channels=moved, pairs=tuple(pairs), width=2 * len(pairs))

    def deterministic(self) -> "Structure":
        return dataclasses.replace(self, channels=(), pairs=(), width=0)


def as_noise(entry: object) -> Noise:
    return entry if isinstance(entry, Noise) else Noise(entry)  # pyright: ignore[reportArgumentType]


def compartment_sizes(model: AbstractModel) -> dict[str, int]:
    if not isinstance(model, AbstractModel):
        raise InputError(
            f"Expected a model, not a {type(model).__name__}. From a scenario, pass `.model`."
        )
    stated = model.compartments
    sizes = dict(stated) if isinstance(stated, Mapping) else dict.fromkeys(stated, 1)
    if not sizes or len(sizes) != len(stated):
        raise InputError(f"Compartments must be one or more distinct names, not {stated!r}.")
    for name, size in sizes.items():
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"Compartment {name!r} must be named by letters, digits and _.")
        if not isinstance(size, int) or size < 1:
            raise InputError(f"Compartment {name} must have 1 or more groups, not {size!r}.")
    if sum(sizes.values()) > MAX_STATE:
        raise InputError(
            f"The model has {sum(sizes.values()):,} compartments over all groups; the limit is "
            f"{MAX_STATE:,}. Merge some groups."
        )
    return sizes


def _length(value: object, what: str) -> int:
    shape = np.shape(value)  # pyright: ignore[reportCallIssue, reportArgumentType]
    if len(shape) > 1:
        raise InputError(
            f"{what} has shape {shape}; it must be one number, or one per group. "
            "Apply a matrix to a compartment with `@`."
        )
    return shape[0] if shape else 1


def _edge(flow: Flow, sizes: dict[str, int], number: int) -> Edge:
    if not isinstance(flow, Flow):
        raise InputError(
            f"`flows` must return a list of epijax.Flow, not of {type(flow).__name__}."
        )
    ends = [end for end in (flow.source, flow.target) if end is not None]
    for end in ends:
        if end not in sizes:
            raise InputError(f"Flow {flow.label}: {unknown('compartment', end, sizes)}")
    size = max(sizes[end] for end in ends)
    if any(sizes[end] not in (1, size) for end in ends):
        raise InputError(
            f"Flow {flow.label} joins compartments of {sizes[ends[0]]} and {sizes[ends[1]]} "
            "groups. They must have the same groups, or one of them none."
        )
    for part in ("rate", "inflow", "noise"):
        length = _length(getattr(flow, part), f"The {part} of flow {flow.label}")
        if length not in (1, size):
            raise InputError(
                f"The {part} of flow {flow.label} has {length} entries, but the flow has {size} "
                "group(s). Sum over the groups, or give the compartments as many."
            )
    # Every infection has a name, so that the final size can count it.
    name = flow.name or (f"infection {number}" if flow.infection else None)
    return Edge(flow.source, flow.target, name, flow.label, size, flow.infection)


def _check_names(edges: list[Edge], sizes: dict[str, int], infected: tuple[str, ...]) -> None:
    for name in infected:
        if name not in sizes:
            raise InputError(f"infected: {unknown('compartment', name, sizes)}")
    taken = set(sizes)
    for edge in edges:
        if edge.name in taken:
            raise InputError(f"Flow {edge.label}: that name is in use already. Choose another.")
        if edge.name is not None:
            taken.add(edge.name)
        if edge.infection and edge.target not in infected:
            raise InputError(
                f"Flow {edge.label} is marked as an infection, so its target must be listed "
                "in `infected`."
            )


def _outline(model: AbstractModel, t: jax.Array, x: State) -> tuple:
    """The flows, the noise, and whether either reads `t`."""
    model = resolve(model, t)

    def parts(t: jax.Array) -> tuple:
        noise = {name: as_noise(entry) for name, entry in model.compartment_noise(t).items()}
        return list(model.flows(t, x)), noise

    program = jax.make_jaxpr(lambda t: jax.tree.leaves(parts(t)))(t).jaxpr
    read = [*program.outvars, *(value for line in program.eqns for value in line.invars)]
    return *parts(t), any(value is program.invars[0] for value in read)


def describe(model: AbstractModel) -> Structure:
    """The model's structure, checked. No rate is computed, so this works under any transform."""
    compartment_sizes(model)
    return _describe(model)


@eqx.filter_jit
def _describe(model: AbstractModel) -> Structure:
    # Jitted only to be cached: the result is static, and the compiled program empty.
    sizes, dtype = compartment_sizes(model), float_type(model)
    x = {name: jnp.ones(size, dtype) for name, size in sizes.items()}
    flows, noise, reads_time = _outline(model, jnp.zeros((), dtype), x)
    edges = [_edge(flow, sizes, number) for number, flow in enumerate(flows)]
    _check_names(edges, sizes, tuple(model.infected))
    for name, entry in noise.items():
        if name not in sizes:
            raise InputError(f"noise: {unknown('compartment', name, sizes)}")
        for part in (entry.intensity, entry.around):
            if _length(part, f"The noise on {name}") not in (1, sizes[name]):
                raise InputError(f"The noise on {name} must be one number, or {sizes[name]}.")

    channels = [Channel("compartment", name, -1, sizes[name], 0) for name in sizes if name in noise]
    channels += [
        Channel("flow", "", index, edges[index].size, 0)
        for index, flow in enumerate(flows)
        if flow.noise is not None
    ]
    if getattr(model, "demographic_noise", False):
        if any(entry.around is not None for entry in noise.values()):
            raise InputError(
                "Demographic noise needs counts that stay positive, which noise around a point "
                "does not keep."
            )
        channels += [Channel("demographic", "", k, edge.size, 0) for k, edge in enumerate(edges)]
    rows = np.cumsum([0] + [channel.size for channel in channels]).tolist()
    return Structure(
        compartments=tuple(sizes.items()),
        infected=tuple(name for name in sizes if name in model.infected),
        edges=tuple(edges),
        channels=tuple(c._replace(row=row) for c, row in zip(channels, rows, strict=False)),
        pairs=tuple(range((rows[-1] + 1) // 2)),
        width=rows[-1],
        may_go_negative=any(entry.around is not None for entry in noise.values()),
        reads_time=reads_time,
    )


def silent_compartments(model: AbstractModel) -> set[str]:
    """Compartments whose noise is known to be 0 at all times, so that none need be drawn."""
    silent = set()

    def look(t: jax.Array) -> None:
        # What depends on neither `t` nor a traced parameter is computed here and now.
        with jax.ensure_compile_time_eval():
            for name, entry in resolve(model, t).compartment_noise(t).items():
                intensity = as_noise(entry).intensity
                if not has_tracer(intensity) and not np.any(intensity):
                    silent.add(name)

    jax.eval_shape(look, jnp.zeros((), float_type(model)))
    return silent
