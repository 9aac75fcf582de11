"""A stretch of one Markov chain, by BlackJAX's kernels (Cabezas et al. 2024).

For a deterministic likelihood it is the no-U-turn sampler (Hoffman & Gelman 2014), whose step is tuned by
dual averaging. Otherwise it is particle marginal Metropolis–Hastings (Andrieu, Doucet & Holenstein 2010):

    u′ = u + s L z,    accepted with the probability  min(1, p̂(u′)/p̂(u)),

where p̂ is the filter's unbiased estimate, kept as it was until a move is accepted. L is a factor of the
covariance, and s is drawn about 2.4/√d (Sherlock et al. 2015), so that some steps suit any part of a
curved posterior.
"""

import math
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.mcmc import hmc, nuts, random_walk
from jax import lax
from jaxtyping import Array, Float, Int32, PRNGKeyArray

from epijax.core._types import Scalar
from epijax.inference._log_density import LogDensity
from epijax.runtime._parallel_map import ParallelMap
from epijax.runtime.checkpoint._schema import stored_as

STRETCH = 25  # draws that one call returns
_SCALE, _SHORTEST, _LONGEST = 2.4, 0.3, 1.5  # of a random walk's steps
_MOST_DOUBLINGS = (
    8  # of a trajectory: past 256 steps the metric is too poor for it to be worth going on
)


class Chain(NamedTuple):
    position: Any
    log_density: Any
    gradient: Any
    tuning: Any  # the state of dual averaging
    number: Array


@stored_as("chain settings", "density factor key thinning target adapting")
class Settings(eqx.Module):
    density: LogDensity
    factor: Float[Array, "free free"]
    key: PRNGKeyArray
    thinning: Int32[Array, ""]  # transitions to a draw
    target: Scalar  # the rate of acceptance that the step is tuned for
    adapting: Array

    def log_density(self, u: Array, key: PRNGKeyArray) -> Scalar:
        value = self.density(u, key).astype(u.dtype)
        return jnp.where(value < jnp.inf, value, -jnp.inf)


def first_tuning(step: Any) -> Any:
    return dual_averaging_adaptation(0.0)[0](step)


def _no_u_turn(settings: Settings, chain: Chain, key: PRNGKeyArray) -> tuple[Chain, dict[str, Any]]:
    tuning, factor = chain.tuning, settings.factor
    step: Any = jnp.exp(
        jnp.where(settings.adapting, tuning.log_step_size, tuning.log_step_size_avg)
    )
    covariance = jnp.matmul(factor, factor.T, precision="highest")
    state, info = cast(Any, nuts.build_kernel())(
        key,
        hmc.HMCState(*chain[:3]),
        lambda u: settings.log_density(u, key),
        step,
        covariance,
        _MOST_DOUBLINGS,
    )
    tuned = dual_averaging_adaptation(cast(Any, settings.target))[1](tuning, info.acceptance_rate)
    tuning = jax.tree.map(
        lambda new, old: jnp.where(settings.adapting, new, old).astype(old.dtype), tuned, tuning
    )
    statistics = {"acceptance_rate": info.acceptance_rate, "diverging": info.is_divergent}
    statistics |= {"energy": info.energy, "n_steps": info.num_integration_steps, "step_size": step}
    return Chain(
        state.position, state.logdensity, state.logdensity_grad, tuning, chain.number
    ), statistics


def _marginal(settings: Settings, chain: Chain, key: PRNGKeyArray) -> tuple[Chain, dict[str, Any]]:
    moving, filtering = jax.random.split(key)

    def propose(key: PRNGKeyArray, u: Array) -> Array:
        first, second = jax.random.split(key)
        scale = jnp.exp(
            jax.random.uniform(first, (), u.dtype, math.log(_SHORTEST), math.log(_LONGEST))
        )
        step = jnp.matmul(
            settings.factor, jax.random.normal(second, u.shape, u.dtype), precision="highest"
        )
        return u + scale * _SCALE / math.sqrt(len(u)) * step

    state, info = random_walk.build_rmh()(
        moving,
        random_walk.RWState(*chain[:2]),
        lambda u: settings.log_density(u, filtering),
        propose,
    )
    return chain._replace(position=state.position, log_density=state.logdensity), {
        "acceptance_rate": info.acceptance_rate
    }


def _stretches(transition: Any) -> Any:
    def stretch(settings: Settings, chain: Chain) -> tuple[Chain, dict[str, Any]]:
        """With each draw's position, and the means of its transitions' statistics."""

        def draw(chain: Chain, key: PRNGKeyArray) -> tuple[Chain, dict[str, Any]]:
            def one(k: Array, carry: tuple[Chain, dict]) -> tuple[Chain, dict]:
                chain, found = transition(settings, carry[0], jax.random.fold_in(key, k))
                return chain, {
                    name: x + found[name].astype(x.dtype) for name, x in carry[1].items()
                }

            zeros = dict.fromkeys(STATISTICS[transition], jnp.zeros_like(chain.log_density))
            chain, sums = lax.fori_loop(0, settings.thinning, one, (chain, zeros))
            means = {name: x / settings.thinning.astype(x.dtype) for name, x in sums.items()}
            return chain, means | {"position": chain.position, "lp": chain.log_density}

        return lax.scan(
            draw, chain, jax.random.split(jax.random.fold_in(settings.key, chain.number), STRETCH)
        )

    return stretch


STATISTICS = {
    _no_u_turn: ("acceptance_rate", "diverging", "energy", "n_steps", "step_size"),
    _marginal: ("acceptance_rate",),
}
no_u_turn_stretches = ParallelMap("nuts", _stretches(_no_u_turn))
marginal_stretches = ParallelMap("pmmh", _stretches(_marginal))
