"""What is drawn for one step beside its Brownian increments: random parameters and jumps.

They depend on no compartment, so they are drawn first and exactly, over each half of the step. With P a
half step of the parameters, J one of the jumps, and S the solver's step at the parameters' values in
the middle, a step is the splitting of Strang (1968),

    P J S J P,

which keeps a weak order of 2.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax.core._types import Scalar, Vector
from epijax.models._dynamics import Dynamics
from epijax.models._probes import event_rates
from epijax.models._state import SCORE, State, Time
from epijax.models._structure import Structure
from epijax.models.events._jumps import NO_JUMPS, Jumped, draw_jumps
from epijax.models.latent._processes import advance_processes, start_processes

# Added to the numbers of the pairs of normals, so that the Brownian motions keep theirs.
_ENVIRONMENT, _BRIDGE, _WHOLE = 2**28, 2**29, 2**30

Increments = Float[Array, " width"]


class Draws(NamedTuple):
    """The `width` standard normals of one step: both of each of these `pairs`, numbered for good."""

    pairs: tuple[int, ...]
    width: int


def _half_width(structure: Structure) -> int:
    return sum(size for _, size in structure.latents) + sum(jump.draws for jump in structure.jumps)


def _bridge_width(structure: Structure) -> int:
    return structure.width if structure.pulses else 0


def step_draws(structure: Structure) -> Draws:
    """Those of the Brownian motions, then of their bridges if pulses split a step, then the rest.

    Whole individuals have a last pair, which is drawn only at the start. Its key is that of their `Stream`.
    """
    bridges = tuple(_BRIDGE + pair for pair in structure.pairs if structure.pulses)
    rest = tuple(range(_ENVIRONMENT, _ENVIRONMENT + _half_width(structure)))
    width = structure.width + _bridge_width(structure) + 2 * len(rest)
    return Draws(structure.pairs + bridges + rest + (_WHOLE,) * structure.whole, width)


class Drawn(NamedTuple):
    """All that is random in one step."""

    dw: Increments
    bridge: Increments | None = None  # independent of `dw`, and of the same variance
    middle: State | None = None  # the random parameters' processes
    end: State | None = None
    jumps: tuple[Jumped, Jumped] | None = None  # in each half
    score: Vector | Scalar | float = 0.0

    def then(self, later: "Drawn") -> "Drawn":
        """The same noise, as one step of twice the length sees it."""
        bridge = None if self.bridge is None else self.dw - later.dw
        if self.jumps is None or later.jumps is None:
            return Drawn(self.dw + later.dw, bridge)
        jumps = self.jumps[0].then(self.jumps[1]), later.jumps[0].then(later.jumps[1])
        return Drawn(
            self.dw + later.dw, bridge, self.end, later.end, jumps, self.score + later.score
        )


def _jumps(dynamics: Dynamics, t: Time, s: Time, z: Array) -> Jumped:
    found, row = NO_JUMPS, 0
    for jump, outline in zip(
        dynamics.during(t, s).jumps(t + s / 2), dynamics.structure.jumps, strict=True
    ):
        found, row = (
            found.then(draw_jumps(jump, s, z[row : row + outline.draws])),
            row + outline.draws,
        )
    return found


def draw(dynamics: Dynamics, t: Time, h: Time, y: State, parts: list[Increments]) -> list[Drawn]:
    """For steps of `h`, one after another, from the state `y`. Each part is its normals times √h."""
    structure, found = dynamics.structure, []
    if structure.is_diffusion:
        return [Drawn(dw) for dw in parts]
    advance = advance_processes(dynamics.model if structure.latents else (), h / 2)
    own = sum(size for _, size in structure.latents)
    for k, part in enumerate(parts):
        dw, bridge, rest = jnp.split(
            part, [structure.width, structure.width + _bridge_width(structure)]
        )
        drawn = Drawn(dw, bridge if structure.pulses else None)
        if structure.has_environment:
            first, second = jnp.split(rest / jnp.sqrt(h), 2)
            middle, score = advance(y, first)
            y, later = advance(middle, second)
            given, start = dynamics.given(middle), t + k * h
            jumps = (
                _jumps(given, start, h / 2, first[own:]),
                _jumps(given, start + h / 2, h / 2, second[own:]),
            )
            score = score + later + jumps[0].score + jumps[1].score
            drawn = drawn._replace(middle=middle, end=y, jumps=jumps, score=score)
        found.append(drawn)
    return found


def first_values(dynamics: Dynamics, z: Float[Array, " width"], scored: bool) -> State:
    """Of the random parameters' processes and, if `scored`, of the score. `z` are standard normals."""
    structure = dynamics.structure
    y, score = start_processes(dynamics.model, z[structure.width + _bridge_width(structure) :])
    if not (scored and structure.has_events):
        return y
    # No path shows what an event of rate 0 would do, so the derivative in that rate is not finite.
    rates = event_rates(dynamics)
    unseen = jnp.sqrt(jnp.where(rates == 0, rates, 1)) - (rates != 0)
    return y | {SCORE: jnp.zeros(1, z.dtype) + score + unseen.sum()}
