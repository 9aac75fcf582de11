"""Reading what a model states, and checking its names and shapes. No number is computed."""

from typing import Any

import jax
import numpy as np

from epijax.core._errors import InputError, error_context, unknown
from epijax.models._flows import Edge, Flow, Noise, as_noise, by_motion
from epijax.models._state import State, Time
from epijax.models._statement import AbstractStatement
from epijax.models.events._jumps import Jump, JumpOutline, possible_sizes
from epijax.models.events._pulses import Pulse, PulseOutline, as_flow
from epijax.models.noise._base import Outline

MAX_EVENTS = 200  # jumps, and as many pulses


def noise_at(model: AbstractStatement, t: Time, x: State) -> dict[str, Noise]:
    """The noise on compartments, with each intensity that is a function taken at the state `x`."""

    def value(intensity: Any) -> Any:
        if None not in by_motion(intensity):
            return {motion: value(term) for motion, term in by_motion(intensity).items()}
        return intensity(x) if callable(intensity) else intensity

    stated = {name: as_noise(entry) for name, entry in model.compartment_noise(t).items()}
    return {name: Noise(value(noise.intensity), noise.around) for name, noise in stated.items()}


def reads(function: Any, t: jax.Array) -> bool:
    """Whether `function` does anything with `t`."""
    program = jax.make_jaxpr(lambda t: jax.tree.leaves(function(t)))(t).jaxpr
    read = [*program.outvars, *(value for line in program.eqns for value in line.invars)]
    return any(value is program.invars[0] for value in read)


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
    if flow.between is not None:
        shape = np.shape(flow.between) if np.size(flow.between) > 1 else (1, 1)
        if {(sizes[end],) * 2 for end in ends} != {shape}:
            raise InputError(
                f"Flow {flow.label}: `between` has the shape {shape}, but must be a square matrix, "
                f"and both ends must have its {size} group(s)."
            )
    noises = [("noise", term) for term in by_motion(flow.noise).values()]
    for part, value in [("rate", flow.rate), ("inflow", flow.inflow), *noises]:
        length = _length(value, f"The {part} of flow {flow.label}")
        if length not in (1, size):
            raise InputError(
                f"The {part} of flow {flow.label} has {length} entries, but the flow has {size} "
                "group(s). Sum over the groups, or give the compartments as many."
            )
    # Every infection has a name, so that the final size can count it.
    name = flow.name or (f"infection {number}" if flow.infection else None)
    return Edge(
        flow.source, flow.target, name, flow.label, size, flow.infection, flow.between is not None
    )


def check_names(edges: list[Edge], sizes: dict[str, int], infected: tuple[str, ...]) -> None:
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


def _check_noise(noise: dict[str, Noise], sizes: dict[str, int]) -> None:
    for name, entry in noise.items():
        if name not in sizes:
            raise InputError(f"noise: {unknown('compartment', name, sizes)}")
        for part in (*by_motion(entry.intensity).values(), entry.around):
            if _length(part, f"The noise on {name}") not in (1, sizes[name]):
                raise InputError(f"The noise on {name} must be one number, or {sizes[name]}.")


def outline_of(model: AbstractStatement, t: jax.Array, x: State) -> Outline:
    """Of a model whose schedules have been resolved."""
    sizes = {name: len(values) for name, values in x.items()}
    flows, noise = list(model.flows(t, x)), noise_at(model, t, x)
    edges = [_edge(flow, sizes, number) for number, flow in enumerate(flows)]
    _check_noise(noise, sizes)
    by_state = tuple(
        (name, motion)
        for name, entry in model.compartment_noise(t).items()
        for motion, intensity in by_motion(as_noise(entry).intensity).items()
        if callable(intensity)
    )
    return Outline(model, sizes, edges, flows, noise, by_state)


def _listed(found: Any, kind: type, method: str) -> list:
    if not isinstance(found, list | tuple) or not all(isinstance(x, kind) for x in found):
        raise InputError(f"`{method}` must return a list of epijax.{kind.__name__}.")
    if len(found) > MAX_EVENTS:
        raise InputError(
            f"The model has {len(found):,} {kind.__name__.lower()}s; the limit is {MAX_EVENTS}. Write "
            "what repeats once, with groups, marks or a list of times."
        )
    return list(found)


def jump_outlines(model: AbstractStatement, t: jax.Array, x: State) -> tuple[JumpOutline, ...]:
    jumps, sizes = _listed(model.levy_jumps(t), Jump, "levy_jumps"), {n: len(x[n]) for n in x}
    for number, jump in enumerate(jumps):
        with error_context(f"jumps[{number}]"):
            if np.size(jump.rate) != 1:
                raise InputError(
                    "Its rate must be one number, since it is one Poisson process. For a process in "
                    "each group, list a jump for each."
                )
            for name in jump.sizes:
                if name not in sizes:
                    raise unknown("compartment", name, sizes)
                if possible_sizes(jump, name, t.dtype).shape[1:] not in ((1,), (sizes[name],)):
                    raise InputError(f"Its size for {name} must be one number, or {sizes[name]}.")
    return tuple(JumpOutline(tuple(jump.sizes), jump.mark is not None) for jump in jumps)


def pulse_outlines(model: AbstractStatement, t: jax.Array, x: State) -> tuple[PulseOutline, ...]:
    found, sizes = [], {name: len(values) for name, values in x.items()}
    for number, pulse in enumerate(_listed(model.exact_pulses(t, x), Pulse, "exact_pulses")):
        with error_context(f"pulses[{number}]"):
            if any(np.size(part) != 1 for part in (pulse.every, pulse.first)):
                raise InputError("`every` and `first` must each be one number.")
            if pulse.times is not None and not jax.tree.leaves(pulse.times):
                raise InputError("`times` is empty. Give one or more.")
            found.append(PulseOutline(_edge(as_flow(pulse), sizes, number), pulse.times is None))
    return tuple(found)
