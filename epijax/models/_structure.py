"""A model's static skeleton: sizes, flows' ends, and the layout of its Brownian motions."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epijax.core._errors import InputError
from epijax.core._tracing import float_type, has_tracer
from epijax.models._flows import Edge, as_noise, by_motion
from epijax.models._outline import (
    check_names,
    jump_outlines,
    noise_at,
    outline_of,
    pulse_outlines,
    reads,
)
from epijax.models._schedules import layers, resolve
from epijax.models._state import LATENT
from epijax.models._statement import AbstractStatement
from epijax.models.events._jumps import JumpOutline, possible_sizes
from epijax.models.events._pulses import PulseOutline
from epijax.models.latent._processes import REGIME, given, latent_sizes
from epijax.models.noise._base import AbstractEffect, Brownian, Channel
from epijax.models.noise._kinds import KINDS
from epijax.models.noise._motions import (
    Motions,
    check_pairs,
    correlations,
    is_stratonovich,
    motion_sizes,
)
from epijax.runtime._xla import jit_with_options
from epijax.runtime.checkpoint._schema import stored_as, stored_if_set

MAX_STATE = 20_000


@stored_as("structure", "compartments infected edges channels pairs")
@stored_if_set("motions correlated stratonovich latents jumps pulses whole")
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
    may_go_negative: bool  # anywhere, since one negative compartment can make any rate negative
    reads_time: bool  # other than through schedules
    motions: Motions = ()  # the named ones
    correlated: bool = False
    stratonovich: bool = False
    latents: tuple[tuple[str, int], ...] = ()  # the processes behind random parameters
    jumps: tuple[JumpOutline, ...] = ()
    pulses: tuple[PulseOutline, ...] = ()
    whole: bool = False  # whether it counts individuals, and then has no Brownian motions

    @property
    def sizes(self) -> dict[str, int]:
        return dict(self.compartments)

    @property
    def entries(self) -> int:
        return sum(size for _, size in self.compartments)

    @property
    def effects(self) -> list[AbstractEffect]:
        return [channel.effect for channel in self.channels]

    @property
    def has_environment(self) -> bool:
        """Whether anything is drawn beside the Brownian motions: random parameters, or jumps."""
        return bool(self.latents or self.jumps)

    @property
    def is_random(self) -> bool:
        return bool(self.channels) or self.has_environment or self.whole

    @property
    def is_diffusion(self) -> bool:
        """Whether drift and diffusion in the compartments are the whole of it."""
        return not (self.has_environment or self.pulses)

    @property
    def has_cross_terms(self) -> bool:
        return bool(self.channels) and (bool(self.motions) or self.stratonovich)

    @property
    def has_events(self) -> bool:
        """Whether it switches or jumps at random times."""
        return bool(self.jumps) or REGIME in dict(self.latents)

    @property
    def absorbing(self) -> bool:
        """Whether noise can empty a compartment exactly."""
        return self.whole or any(effect.absorbing for effect in self.effects)

    @property
    def weak_order(self) -> int:
        """Of the positive step."""
        return min((effect.weak_order for effect in self.effects), default=2)

    @property
    def flow_sizes(self) -> dict[str, int]:
        return {
            edge.name: edge.size
            for edge in (*self.edges, *(pulse.edge for pulse in self.pulses))
            if edge.name
        }

    def without(self, silent: set[str]) -> "Structure":
        """The structure with no Brownian motion for the `silent` compartments."""
        kept = [c for c in self.channels if c.effect.compartment not in silent]
        drivers = [driver for _, driver in (*kept, *self.motions)]
        pairs = sorted({(row + k) // 2 for size, row in drivers for k in range(size)})
        place = {pair: index for index, pair in enumerate(pairs)}

        def moved(driver: Brownian) -> Brownian:
            return Brownian(driver.size, 2 * place[driver.row // 2] + driver.row % 2)

        return dataclasses.replace(
            self,
            channels=tuple(Channel(effect, moved(driver)) for effect, driver in kept),
            motions=tuple((name, moved(driver)) for name, driver in self.motions),
            pairs=tuple(pairs),
            width=2 * len(pairs),
        )

    def deterministic(self) -> "Structure":
        none: dict[str, Any] = dict.fromkeys(
            ("channels", "pairs", "motions", "latents", "jumps"), ()
        )
        return dataclasses.replace(
            self, **none, width=0, correlated=False, stratonovich=False, whole=False
        )

    def of_whole_individuals(self) -> "Structure":
        plain = self.deterministic()
        return dataclasses.replace(plain, latents=self.latents, may_go_negative=False, whole=True)


def compartment_sizes(model: AbstractStatement) -> dict[str, int]:
    if not isinstance(model, AbstractStatement):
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


def describe(model: AbstractStatement) -> Structure:
    """The model's structure, checked. No rate is computed, so this works under any transform."""
    compartment_sizes(model)
    return _describe(model, shapes_only=True)


@jit_with_options
def _describe(model: AbstractStatement) -> Structure:
    # Jitted only to be cached: the result is static, and nothing is compiled.
    sizes, dtype = compartment_sizes(model), float_type(model)
    x = {name: jnp.ones(size, dtype) for name, size in sizes.items()}
    t, latents = jnp.zeros((), dtype), latent_sizes(model)
    model = resolve(model, t)
    outline = outline_of(model, t, x)
    jumps, pulses = jump_outlines(model, t, x), pulse_outlines(model, t, x)
    check_names([*outline.edges, *(pulse.edge for pulse in pulses)], sizes, tuple(model.infected))
    effects = [effect for kind in KINDS for effect in kind.find(outline)]
    effects += getattr(model, "_further_noise", [])
    named = motion_sizes(model, effects)
    check_pairs(pairs := correlations(model, t) if named else {}, named)

    def parts(t: jax.Array) -> tuple:
        sudden = [
            (j.rate, [possible_sizes(j, n, dtype) for n in j.sizes]) for j in model.levy_jumps(t)
        ]
        gradual = list(model.flows(t, x)), noise_at(model, t, x)
        return *gradual, sudden, model.exact_pulses(t, x), correlations(model, t) if pairs else ()

    # The noises' own motions come first, so that naming others leaves them as they are.
    counts = {effect: effect.size for effect in effects if effect.driven_by is None} | named
    rows = np.cumsum([0, *counts.values()]).tolist()
    drivers = {key: Brownian(size, rows[k]) for k, (key, size) in enumerate(counts.items())}
    return Structure(
        compartments=tuple(sizes.items()),
        infected=tuple(name for name in sizes if name in model.infected),
        edges=tuple(outline.edges),
        channels=tuple(
            Channel(e, drivers[e if e.driven_by is None else e.driven_by]) for e in effects
        ),
        pairs=tuple(range((rows[-1] + 1) // 2)),
        width=rows[-1],
        may_go_negative=any(effect.signed for effect in effects),
        reads_time=reads(parts, t),
        motions=tuple((name, drivers[name]) for name in named),
        correlated=bool(pairs),
        stratonovich=is_stratonovich(model),
        latents=tuple(latents.items()),
        jumps=jumps,
        pulses=pulses,
    )


def silent_compartments(model: AbstractStatement, reads_time: bool = True) -> set[str]:
    """Compartments whose noise is known to be 0 at all times, so that none need be drawn."""
    silent = set()

    def look(t: Any) -> None:
        # What depends on neither `t` nor a traced parameter is computed here and now.
        with jax.ensure_compile_time_eval():
            unknown = {LATENT + n: jnp.full(size, t) for n, size in latent_sizes(model).items()}
            for name, entry in resolve(given(model, unknown), t).compartment_noise(t).items():
                terms = by_motion(as_noise(entry).intensity).values()
                if not any(callable(x) or has_tracer(x) or np.asarray(x).any() for x in terms):
                    silent.add(name)

    t = np.zeros((), float_type(model))
    # Tracing takes a millisecond, and a model that cannot tell the time has no need of it.
    jax.eval_shape(look, t) if reads_time or layers(model) else look(t)
    return silent
