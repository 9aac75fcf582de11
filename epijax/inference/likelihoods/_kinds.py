"""The kinds of likelihood. Unless one is named, the first that applies is used."""

from epijax.inference.likelihoods._base import AbstractLikelihood
from epijax.inference.likelihoods._gaussian import GaussianLikelihood
from epijax.inference.likelihoods._particle_filter import ParticleFilter
from epijax.inference.likelihoods._transition_density import TransitionLikelihood

LIKELIHOODS: list[type[AbstractLikelihood]] = [TransitionLikelihood, ParticleFilter]

PARTICLE, GUIDED, GAUSSIAN = "particle", "guided", "gaussian"
NAMED_LIKELIHOODS: dict[str, type[AbstractLikelihood]] = {
    PARTICLE: ParticleFilter,
    GUIDED: ParticleFilter,
    GAUSSIAN: GaussianLikelihood,
}
