"""R0 in a periodic environment (Bacaër & Guernaoui 2006; Wang & Zhao 2008).

Along the periodic disease-free solution, the infected follow x' = (F(t) − V(t)) x, where F holds the
new infections. R0 is the λ at which the monodromy matrix of

    x' = (F(t)/λ − V(t)) x

has spectral radius 1. The logarithm of that radius is convex and falls with log λ, so Newton's method
finds it. The monodromy matrix is a product of two exponentials to a cell: the commutator-free Magnus
method of order 4 (Blanes & Moan 2006). A cell that opens with pulses has their Jacobian as a further
factor (Yang & Xiao 2012).
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from epijax.core._tracing import safe_divide
from epijax.core._types import Scalar
from epijax.models._dynamics import Dynamics
from epijax.models._state import State
from epijax.models.events._pulses import apply_pulse
from epijax.theory._disease_free import infected_drifts
from epijax.theory._periodic_free import NODES, periodic_solution
from epijax.theory._perron import perron_root, shifted_to_non_negative
from epijax.theory._pulse_cycle import PulseCycle

Matrix = Float[Array, "infected infected"]

_FEWEST_CELLS = 256
_MAGNUS = 1 / 4 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 6
_TERMS = 10  # of the exponential's series, at a norm of at most _NORM
_NORM = 0.25
_MOST_SQUARINGS = 24
_MOST_ITERATIONS = 50
_LONGEST_MOVE = 2.0  # in log λ


class Linearisation(NamedTuple):
    """∫F dt and ∫V dt over each half of each cell, as the Magnus method weighs them."""

    new_infections: Float[Array, "halves infected infected"]
    transitions: Float[Array, "halves infected infected"]
    found: Bool[Array, ""]  # whether there is a periodic disease-free solution
    unstable: Bool[Array, ""]  # whether the uninfected leave it
    pulses: Float[Array, "halves infected infected"] | None = (
        None  # what they add to x as a half opens
    )

    def totals(self) -> tuple[Matrix, Matrix]:
        """F and V over the whole cycle, roughly so with pulses."""
        transitions = self.transitions if self.pulses is None else self.transitions - self.pulses
        return self.new_infections.sum(0), transitions.sum(0)


def _subdivide(edges: Float[Array, " cells+1"]) -> Array:
    """Each cell that is not empty in as many equal parts as there is room for."""
    room, used = max(_FEWEST_CELLS, 2 * (len(edges) - 1)), jnp.sum(jnp.diff(edges) > 0)
    parts = room // jnp.maximum(used, 1)
    cell, part = jnp.divmod(jnp.arange(room + 1), parts)
    start, end = (edges[jnp.minimum(k, used)] for k in (cell, cell + 1))
    return start + (end - start) * (part / parts).astype(edges.dtype)


def _cells(edges: Array | None, pulses: PulseCycle | None) -> tuple[Array, Array | None]:
    """The edges of the cells, and by cell and pulse, 1 if the one opens with the other."""
    if pulses is None:
        return _subdivide(edges), None  # pyright: ignore[reportArgumentType]
    edges = _subdivide(jnp.stack([0 * pulses.length, pulses.length]) if edges is None else edges)
    numbers = np.repeat(np.arange(-1, len(pulses.times)), [len(x) for x in (edges, *pulses.times)])
    edges = jnp.concatenate([edges, *(jnp.minimum(x, edges[-1]) for x in pulses.times)])
    order = jnp.argsort(edges, stable=True)
    opens = jnp.asarray(numbers[:, None] == np.arange(len(pulses.times)), edges.dtype)
    return jnp.append(edges[order], edges[order[-1]]), opens[order]


@eqx.filter_jit
def linearise_cycle(
    dynamics: Dynamics,
    edges: Float[Array, " cells+1"] | None,
    state: State,
    dilution: Scalar | float,
    pulses: PulseCycle | None = None,
) -> Linearisation:
    """`state` is the disease-free state of the averaged rates, and grows at the rate `dilution`."""
    infected = {name: state[name] for name in dynamics.structure.infected}
    none, to_infected = ravel_pytree(infected)
    others = [name for name in state if name not in infected]
    guess, to_others = ravel_pytree({name: state[name] for name in others})

    def drift(t: Scalar, u: Array) -> Array:
        change = dynamics.drift(t, infected | to_others(u))
        return ravel_pytree({name: change[name] for name in others})[0] - dilution * u

    def drifts(t: Scalar, u: Array, x: Array) -> tuple[Array, Array]:
        return infected_drifts(dynamics, t, to_others(u) | to_infected(x))

    edges, opens = _cells(edges, pulses)

    def pulsed(cell: Array, u: Array, x: Array = none) -> tuple[Array, Array]:
        """The changes in the uninfected and the infected."""
        y = to_others(u) | to_infected(x)
        for k, count in enumerate(opens[cell]):  # pyright: ignore[reportOptionalSubscript]
            y = apply_pulse(dynamics.pulses(edges[cell], y)[k], count, y)[0]
        new = (ravel_pytree({name: y[name] for name in names})[0] for names in (others, infected))
        return next(new) - u, next(new) - x

    widths = jnp.diff(edges)
    times = edges[:-1, None] + widths[:, None] * jnp.asarray(NODES, edges.dtype)[None]
    with jax.default_matmul_precision("highest"):
        if others:
            sudden = None if pulses is None else lambda cell, u: pulsed(cell, u)[0]
            path, starts, found, unstable = periodic_solution(drift, times, widths, guess, sudden)
        else:
            path, found, unstable = jnp.zeros((*times.shape, 0)), jnp.array(True), jnp.array(False)
            starts = path[:, 0]
        slopes = jax.vmap(jax.vmap(lambda t, u: jax.jacfwd(drifts, 2)(t, u, none)))(times, path)
        new_infections, whole = (
            jnp.einsum("c,hs,csij->chij", widths, jnp.asarray(_MAGNUS, x.dtype), x).reshape(
                -1, len(none), len(none)
            )
            for x in slopes
        )
    cycle = Linearisation(new_infections, new_infections - whole, found, unstable)
    if pulses is None:
        return cycle
    added = jax.vmap(lambda *at: jax.jacfwd(pulsed, 2)(*at, none)[1])(
        jnp.arange(len(widths)), starts
    )
    return cycle._replace(pulses=jnp.stack([added, 0 * added], 1).reshape(whole.shape))


def _exponentials(matrices: Array) -> tuple[Array, Array]:
    """The exponential of each matrix as e^scale times a matrix, so that none overflows."""
    matrices, shifts = jax.vmap(shifted_to_non_negative)(matrices)
    norms = lax.stop_gradient(abs(matrices).sum(1).max(1))
    squarings = jnp.ceil(jnp.log2(jnp.maximum(norms / _NORM, 1)))
    small = matrices / 2 ** squarings[:, None, None]
    eye = jnp.broadcast_to(jnp.eye(small.shape[1], dtype=small.dtype), small.shape)
    terms = jnp.arange(_TERMS, 0, -1, dtype=small.dtype)
    series = lax.scan(lambda x, k: (eye + small @ x / k, None), eye, terms)[0]

    def square(wanted: Array, powers: Array, scales: Array) -> tuple[Array, Array]:
        squares = powers @ powers
        sizes = lax.stop_gradient(squares.max((1, 2)))
        powers = jnp.where(wanted[:, None, None], squares / sizes[:, None, None], powers)
        return powers, jnp.where(wanted, 2 * scales + jnp.log(sizes), scales)

    def turn(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.cond(k < squarings.max(), square, lambda _, *x: x, k < squarings, *state)

    powers, scales = lax.fori_loop(0, _MOST_SQUARINGS, turn, (series, jnp.zeros_like(shifts)))
    return powers, jnp.where(squarings > _MOST_SQUARINGS, jnp.nan, scales - shifts)


def _log_radius(matrices: Array, pulses: Array | None) -> Scalar:
    """The logarithm of the spectral radius of the product of the matrices' exponentials."""
    factors, scales = _exponentials(matrices)
    factors = factors if pulses is None else factors + factors @ pulses

    # Each column has its own scale: a group may fall far behind in one season and lead in the next.
    def multiply(product: Matrix, factor: Matrix) -> tuple[Matrix, Array]:
        product = factor @ product
        sizes = lax.stop_gradient(abs(product).max(0))
        return safe_divide(product, sizes[None]), jnp.log(sizes)

    product, logs = lax.scan(multiply, jnp.eye(factors.shape[1], dtype=factors.dtype), factors)
    logs = (logs + scales[:, None]).sum(0)
    largest = lax.stop_gradient(logs.max())
    product = product - lax.stop_gradient(jnp.minimum(product, 0))
    return largest + jnp.log(perron_root(product * jnp.exp(logs - largest)[None]))


@jax.jit
def periodic_root(cycle: Linearisation, of_means: Scalar) -> Scalar:
    """R0, given that of the means of F and V, with which it is 0 or infinite. NaN if not found."""
    ordinary = (of_means > 0) & (of_means < jnp.inf)
    tolerance = jnp.finfo(of_means.dtype).eps ** 0.5
    # Otherwise an easy equation stands in, so that no derivative is NaN.
    eye = jnp.eye(cycle.new_infections.shape[1], dtype=of_means.dtype)[None] / len(
        cycle.new_infections
    )
    new_infections, transitions = (
        jnp.where(ordinary, x, eye) for x in (cycle.new_infections, cycle.transitions)
    )

    pulses = None if cycle.pulses is None else jnp.where(ordinary, cycle.pulses, 0)

    def excess(log: Scalar) -> Scalar:
        with jax.default_matmul_precision("highest"):
            return _log_radius(new_infections * jnp.exp(-log) - transitions, pulses)

    def newton(excess: Callable[[Scalar], Scalar], log: Scalar) -> Scalar:
        def improve(state: tuple) -> tuple:
            log, _, count = state
            value, slope = jax.jvp(excess, (log,), (jnp.ones_like(log),))
            move = jnp.clip(value / abs(slope), -_LONGEST_MOVE, _LONGEST_MOVE)
            return log + move, abs(move), count + 1

        log, move, _ = lax.while_loop(
            lambda state: (state[1] > tolerance) & (state[2] < _MOST_ITERATIONS),
            improve,
            (log, jnp.full_like(log, jnp.inf), 0),
        )
        return jnp.where(move <= tolerance, log, jnp.nan)

    start = lax.stop_gradient(jnp.log(jnp.where(ordinary, of_means, 1)))
    log = lax.custom_root(excess, start, newton, lambda line, y: y / line(jnp.ones_like(y)))
    return jnp.where(cycle.found, jnp.where(ordinary, jnp.exp(log), of_means), jnp.nan)
