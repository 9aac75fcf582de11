"""How long the uninfected take to forget their start, and what that can do to the growth rate.

The estimates are our own. With J the Jacobian of those uninfected that the infected depend on, the
relaxation time τ is −1 over the leading eigenvalue of J with its off-diagonal signs dropped. Their
relative spread is √(σ² τ/2), as for an Ornstein–Uhlenbeck process, and is infinite if σ² τ ≥ 2.
Jumps of size γ at the rate λ add λ E γ² to σ², and pulses are spread out as flows. A mean growth m
that noise adds, as Stratonovich's and uncompensated jumps do, counts as 2m more in the test for infinity.
"""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from epijax.core._tracing import safe_divide
from epijax.core._types import Scalar
from epijax.models._dynamics import Dynamics
from epijax.models._flows import balance
from epijax.models._probes import jump_rates
from epijax.models._state import State
from epijax.models.events._jumps import jump_rate, mean_over_marks, possible_sizes
from epijax.models.latent._processes import chain, diffusions
from epijax.theory._disease_free import DiseaseFree, unravel_mask
from epijax.theory._perron import perron_root, reach, shifted_to_non_negative

ALONE = 1 - 1e-4  # the share of a conserved total from which one entry is all of it
_STEEPER = 1.001  # than in proportion, by more than rounding


def jump_variances(linear: Dynamics, t: Scalar, y: State) -> State:
    """λ E γ², summed over the jumps on each compartment."""
    found = jax.tree.map(jnp.zeros_like, y)
    for jump in linear.jumps(t):
        for name in jump.sizes:
            squares = mean_over_marks(possible_sizes(jump, name, t.dtype) ** 2)
            found[name] += jump_rate(jump, t.dtype) * squares
    return found


def _added_growth(linear: Dynamics, t: Scalar, y: State) -> State:
    """m, per head."""
    found = jax.tree.map(
        lambda a, b, x: safe_divide(a - b, x), linear.ito_drift(t, y), linear.drift(t, y), y
    )
    for jump in (jump for jump in linear.jumps(t) if not jump.compensated):
        for name in jump.sizes:
            found[name] += jump_rate(jump, t.dtype) * mean_over_marks(
                possible_sizes(jump, name, t.dtype)
            )
    return found


def environment_memory(linear: Dynamics) -> Scalar:
    """The longest that a random parameter remembers, or that an event is waited for."""
    rates = [
        jnp.where(x.volatility > 0, x.reversion, 0).ravel()
        for x in diffusions(linear.model).values()
    ]
    rates += [x.mean()[None] for x in jump_rates(linear)]
    regimes = chain(linear.model)
    waits = [safe_divide(1, x).max() for x in rates]
    return jnp.stack(waits if regimes is None else [*waits, regimes._longest_wait()]).max()


def relaxation(
    linear: Dynamics, t: Scalar, y: State, driven: bool, free: DiseaseFree
) -> tuple[Scalar, Scalar, Bool[Array, ""]]:
    """How long the uninfected remember their start, their spread relative to it, and whether they
    have no finite variance, as when σ² ≥ 2d. They are `driven` if something other than
    Brownian noise keeps them moving."""
    others = {name: x for name, x in y.items() if name not in linear.structure.infected}
    if not others:
        return jnp.zeros(()), jnp.zeros(()), jnp.array(False)
    flat, unravel = ravel_pytree(others)
    # Uneven weights, so that no sum below is 0 by coincidence.
    dw = jnp.sqrt(2 + jnp.arange(linear.structure.width, dtype=flat.dtype))

    def changes(flat: Array) -> tuple[Array, Array]:
        at = y | unravel(flat)
        drift, kick = linear.drift(t, at), linear.diffusion_product(t, at, dw)
        for pulse, (_, every) in zip(linear.pulses(t, at), linear.timings(), strict=True):
            if every is not None:
                drift = {name: drift[name] + x / every for name, x in balance([pulse], at).items()}
        growth = sum(jnp.sum(drift[name] + kick[name]) for name in linear.structure.infected)
        drift = ravel_pytree({name: drift[name] for name in others})[0]
        return drift - free.dilution * flat, jnp.asarray(growth)

    def kicks(factor: Scalar) -> Array:
        at = y | unravel(factor * flat)
        return jax.jacfwd(
            lambda dw: ravel_pytree({n: linear.diffusion_product(t, at, dw)[n] for n in others})[0]
        )(dw)

    jacobian, influence = jax.jacfwd(changes)(flat)
    matters = jnp.any(reach(jacobian) & ((influence != 0) | driven)[:, None], axis=0)
    one = jnp.ones((), flat.dtype)
    variance, multiplicative = (
        jnp.where(matters, safe_divide(jnp.square(x).sum(1), flat**2), 0)
        for x in jax.jvp(kicks, (one,), (one,))
    )
    if linear.structure.jumps:
        jumps = jnp.where(
            matters, ravel_pytree({n: jump_variances(linear, t, y)[n] for n in others})[0], 0
        )
        variance, multiplicative = variance + jumps, multiplicative + jumps
    noisy, matters = jnp.any(variance != 0) | driven, matters & (jnp.diag(jacobian) < 0)
    # An entry that is a total by itself has nothing to return to, whatever rounding suggests.
    alone = unravel_mask(jnp.diag(free.projector) > ALONE, free.state)
    matters = matters & ~ravel_pytree({name: alone[name] for name in others})[0]
    own = jnp.where(matters, -jnp.diag(jacobian), jnp.inf).min()
    coupled = jnp.where(matters[:, None] & matters[None, :], jnp.abs(jacobian), 0)
    diagonal = jnp.where(matters, jnp.diag(jacobian), -own)
    matrix, shift = shifted_to_non_negative(jnp.fill_diagonal(coupled, diagonal, inplace=False))
    slowest = shift - perron_root(matrix)
    # Where the uninfected conserve a total, that total has nothing to forget.
    slowest = jnp.where(slowest > jnp.maximum(1e-6 * own, _tolerance(flat) * shift), slowest, own)
    relaxation_time = jnp.where(noisy & matters.any(), 1 / slowest, 0)
    bounded = ravel_pytree({name: free.held[name] for name in others})[0]
    # Noise that rises faster than its compartment leaves a tail thin enough for a variance.
    tail = jnp.where(multiplicative > _STEEPER * variance, 0, multiplicative)
    if linear.structure.stratonovich or linear.structure.jumps:
        added = _added_growth(linear, t, y)
        tail += 2 * jnp.where(matters, ravel_pytree({n: added[n] for n in others})[0], 0)
    infinite_variance = jnp.where(bounded, 0, tail).max() * relaxation_time >= 2
    return relaxation_time, jnp.sqrt(variance.max() * relaxation_time / 2), infinite_variance


def _tolerance(x: Array) -> float:
    """What rounding may leave of a sum that is 0, relative to its terms."""
    return float(jnp.finfo(x.dtype).eps) ** 0.7


def exposure(linear: Dynamics, t: Scalar, y: State) -> Scalar:
    """How far the rates of the infected move when all the uninfected grow by a factor e."""
    infected = {name: y[name] for name in linear.structure.infected}
    flat, unravel = ravel_pytree(infected)

    def changes(factor: Scalar, x: Array, dw: Array) -> tuple[Array, Array]:
        at = {name: factor * others for name, others in y.items()} | unravel(x)
        both = linear.drift(t, at), linear.diffusion_product(t, at, dw)
        drift, kick = (ravel_pytree({name: part[name] for name in infected})[0] for part in both)
        return drift, kick

    def rates(factor: Scalar) -> tuple[Array, Array]:
        dw = jnp.zeros(linear.structure.width, flat.dtype)
        matrix = jax.jacfwd(lambda x: changes(factor, x, dw)[0])(flat)
        kicks = jax.jacfwd(lambda dw: changes(factor, flat, dw)[1])(dw)
        return matrix, jnp.square(kicks / flat[:, None]).sum(1) / 2

    one = jnp.ones((), flat.dtype)
    matrix, drag = jax.jvp(rates, (one,), (one,))[1]
    return jnp.abs(matrix).sum(0).max() + jnp.abs(drag).max()
