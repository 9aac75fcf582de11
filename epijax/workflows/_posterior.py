"""`posterior`."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

from jaxtyping import PRNGKeyArray

from epijax.core._checks import check_count
from epijax.core._errors import warn
from epijax.core._progress import stages
from epijax.inference._problem import InitialStates, Observations, check_particles
from epijax.inference.mle._single_start import SingleStart
from epijax.inference.parameters._priors import as_density
from epijax.inference.posterior._sample import sample_posterior
from epijax.io._scenario import Scenario
from epijax.models._model import AbstractModel
from epijax.runtime._distribute import claim
from epijax.solve.random._threefry import check_key
from epijax.solve.schemes._stepper import Method
from epijax.solve.whole._restating import in_float64_if_whole
from epijax.workflows._data import problem_of, with_data
from epijax.workflows._fit_result import Posterior
from epijax.workflows._free import first_objective, free_knobs, inputs_of

MAX_CHAINS, MAX_DRAWS = 1024, 100_000
_FEWEST_DRAWS = 50  # from which the diagnostics mean anything


@in_float64_if_whole
def posterior(
    model: AbstractModel | Scenario,
    data: Any,
    *,
    key: PRNGKeyArray,
    initial: InitialStates = None,
    observe: Observations = None,
    free: Sequence[str] | None = None,
    separate: Sequence[str] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    priors: Mapping[str, Any] | None = None,
    chains: int = 4,
    draws: int = 1000,
    particles: int | None = None,
    dt: float | None = None,
    method: Method | None = None,
    start: datetime.date | str | None = None,
    time_unit: str | None = None,
    generator: str | None = None,
    likelihood: str | None = None,
) -> Posterior:
    """Sample the posterior of the `free` knobs: by NUTS if the likelihood is deterministic, and else by
    particle marginal Metropolis–Hastings.

    The arguments that it shares with `fit` mean the same.

    Args:
        priors: a proper one for every free knob.
        draws: to keep from each chain. A chain that mixes slowly is run longer, and thinned.
        particles: by default as few as leave the log-likelihood a variance below 1.

    Returns:
        A `Posterior`, with `estimates` and their 95% intervals, the `draws`, and whether it `converged`.

    Examples:
        >>> import jax, epijax as ej
        >>> model = ej.MultigroupSIR(transmission=0, recovery=0.3)
        >>> seen = {"initial": {"I": 1000}, "observe": ej.Observe("ill", "I", "poisson")}
        >>> data = [1, 2, 3], [607, 368, 223]  # synthetic: 1000 exp(−t/2)
        >>> vague = {"free": "recovery", "priors": {"recovery": {"lognormal": (0.3, 1)}}}
        >>> found = ej.posterior(model, data, key=jax.random.key(0), **vague, **seen)
        >>> print(found.converged, f"{found.estimates['recovery'].value:.2f}")
        True 0.50
    """
    check_key(key)
    problem, document = problem_of(
        model, initial, observe, dt, method, start, time_unit, generator, likelihood
    )
    problem = with_data(problem, data, document)
    space, stated = free_knobs(problem, document, free, separate, bounds, priors)
    chains = check_count("chains", chains, MAX_CHAINS, least=2)
    draws = check_count("draws", draws, MAX_DRAWS, least=_FEWEST_DRAWS)
    particles = None if particles is None else check_particles(particles)
    objective = first_objective(problem, space, as_density(space, stated), key)
    claim(inputs_of("posterior", objective, particles=particles, chains=chains, draws=draws))
    with stages("Posterior") as (say, _):
        found = sample_posterior(SingleStart.numbered(objective, 0, particles, say), chains, draws)
    for note in found.record.notes:
        warn(note)
    return Posterior(found, document)
