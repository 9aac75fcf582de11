"""The periodic solution of the uninfected, u' = f(t, u) with u(0) = u(T), where nobody is infected.

Each cell of the cycle takes one step of two-stage Gauss collocation (Hairer & Wanner 1996), which
has order 4, is stable however fast the rates, and keeps whatever the flows conserve. Newton's method
solves for all cells at once, starting from the equilibrium of the averaged rates. If f is linear,
one iteration does it.

If f is proportional to u, the population may be multiplied by a constant in each cycle. Then it is
the fractions that repeat, and u(T) is scaled back to the total of u(0).

A cell may open with pulses, whose map is linearised as the drift is.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float

from epijax.core._tracing import safe_divide
from epijax.core._types import Flat
from epijax.theory._stability import expands

Stages = Float[Array, "cells 2 entries"]
Drift = Callable[[Array, Flat], Flat]
Pulses = Callable[[Array, Flat], Flat]  # the change that those at the start of this cell make

NODES = 1 / 2 + np.array([-1, 1]) * 3**0.5 / 6
_TABLEAU = 1 / 4 + np.array([[0, -1], [1, 0]]) * 3**0.5 / 6
_MOST_ITERATIONS = 16
_UNSTABLE = 1e-3  # log growth in a cycle, well above what collocation and rounding leave
_DAMPING, _TOLERANCE = 0.4, 0.45  # powers of the precision, a little short of its root
_ROUNDING = 32  # ulps in a sum of flows


def _collocate(drift: Drift, times: Array, h: Array, stages: Array) -> tuple[Array, Array]:
    """With f linearised at `stages`: the matrices that take (u, 1) at the cell's start to u at each
    stage, and to the change of u over the cell."""
    size, tableau = stages.shape[1], jnp.asarray(_TABLEAU, stages.dtype)
    slopes = jax.vmap(jax.jacfwd(drift, 1))(times, stages)
    rests = jax.vmap(drift)(times, stages) - jnp.einsum("sij,sj->si", slopes, stages)
    coupling = jnp.einsum("st,sij->sitj", h * tableau, slopes).reshape(2 * size, 2 * size)
    speeds = jnp.linalg.solve(
        jnp.eye(2 * size, dtype=stages.dtype) - coupling,
        jnp.concatenate([slopes, rests[..., None]], -1).reshape(2 * size, -1),
    ).reshape(2, size, -1)
    start = jnp.eye(size, size + 1, dtype=stages.dtype)[None]
    return start + jnp.einsum("st,tij->sij", h * tableau, speeds), h * speeds.mean(0)


def _compose(first: Array, then: Array) -> Array:
    """Of matrices that take (u, 1) to a change of u, and not to u, so that slow rates keep their digits."""
    return first + then + then[:, :-1] @ first


def _after_pulses(
    pulses: Pulses, cell: Array, start: Flat, within: Array, change: Array
) -> tuple[Array, Array]:
    slopes = jax.jacfwd(pulses, 1)(cell, start)
    first = jnp.concatenate([slopes, (pulses(cell, start) - slopes @ start)[:, None]], 1)
    return within + within[..., :-1] @ first, _compose(first, change)


def _close(change: Array, u: Flat, proportional: Array) -> tuple[Flat, Flat]:
    """The start that the cycle returns to, if it adds `change` @ (u, 1), and by what `u` misses."""

    def miss(u: Flat) -> Flat:
        added = change @ jnp.append(u, 1)
        growth = jnp.where(proportional, safe_divide(added.sum(), u.sum()), 0)
        return (added - growth * u) / (1 + growth)

    # Two damped solves invert the slope except along what is conserved, which they leave alone.
    slope = jax.jacfwd(miss)(u)
    size = lax.stop_gradient(jnp.maximum(abs(slope).max(), abs(change[:, :-1]).max()))
    damping = jnp.maximum(jnp.finfo(u.dtype).eps ** _DAMPING * size, jnp.finfo(u.dtype).eps)
    factors = lu_factor(damping * jnp.eye(len(u), dtype=u.dtype) - slope)
    return u - lu_solve(factors, slope @ lu_solve(factors, miss(u))), miss(u)


def periodic_solution(
    drift: Drift,
    times: Float[Array, "cells 2"],
    widths: Float[Array, " cells"],
    guess: Flat,
    pulses: Pulses | None = None,
) -> tuple[Stages, Float[Array, "cells entries"], Bool[Array, ""], Bool[Array, ""]]:
    """u at `times`, which are the `NODES` of cells of these `widths`; u as each cell is reached;
    whether it was found; and whether it is unstable."""
    tolerance, cells = jnp.finfo(guess.dtype).eps ** _TOLERANCE, jnp.arange(len(widths))

    def is_proportional(function: Drift, places: Array) -> Array:
        def euler(place: Array) -> tuple[Flat, Flat]:
            """By how much f = f'·u fails, and the size of its terms."""
            slopes = jax.jacfwd(function, 1)(place, guess)
            return abs(function(place, guess) - slopes @ guess), abs(slopes) @ abs(guess)

        # Over the whole cycle, since births and deaths cancel at some times.
        rest, size = (lax.stop_gradient(x).max(0) for x in jax.vmap(euler)(places))
        return jnp.all(rest <= _ROUNDING * jnp.finfo(guess.dtype).eps * size)

    proportional = is_proportional(drift, times[:, 0]) & (
        pulses is None or is_proportional(pulses, cells)
    )

    def improve(
        starts: Array, stages: Stages, calm: Array, _: Array
    ) -> tuple[Array, Stages, Array, Array]:
        within, changes = jax.vmap(lambda *cell: _collocate(drift, *cell))(times, widths, stages)
        if pulses is not None:
            within, changes = jax.vmap(functools.partial(_after_pulses, pulses))(
                cells, starts, within, changes
            )
        change, so_far = lax.scan(
            lambda a, b: (_compose(a, b), a), jnp.zeros_like(changes[0]), changes
        )
        new, miss = _close(change, starts[0], proportional)
        starts = jnp.pad(
            new[None] + so_far @ jnp.append(new, 1), ((0, 0), (0, 1)), constant_values=1
        )
        found = jnp.einsum("csij,cj->csi", within, starts)
        sizes = abs(found).max((0, 1))
        moved = jnp.maximum(abs(found - stages).max((0, 1)), abs(miss))
        still = jnp.all(moved <= tolerance * (sizes + tolerance**0.5 * sizes.max()))
        return (
            starts[:, :-1],
            found,
            jnp.where(still, calm + 1, 0),
            lax.stop_gradient(change[:, :-1]),
        )

    # One iteration past convergence, for the sake of the derivatives.
    starts, stages, calm, change = lax.fori_loop(
        0,
        _MOST_ITERATIONS,
        lambda _, state: lax.cond(state[2] < 2, improve, lambda *state: state, *state),
        (
            jnp.broadcast_to(guess, (len(times), len(guess))),
            jnp.broadcast_to(guess, (*times.shape, len(guess))),
            jnp.int32(0),
            jnp.outer(guess, guess) * 0,
        ),
    )
    # Floquet's multipliers, among what is present. A total that is conserved has the multiplier 1.
    monodromy = jnp.where(jnp.outer(guess > 0, guess > 0), change, 0) + jnp.diag(
        jnp.ones_like(guess)
    )
    return stages, starts, calm > 0, ~proportional & expands(monodromy, _UNSTABLE)
