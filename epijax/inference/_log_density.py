"""The log-likelihood with any priors, as a pure function of an unconstrained point u and a key."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from epijax.core._types import Scalar
from epijax.inference._problem import Problem
from epijax.inference.likelihoods._base import AbstractLikelihood, FilterOutput
from epijax.inference.parameters._priors import Prior, log_prior
from epijax.inference.parameters._space import ParameterSpace
from epijax.models._knobs import ModelInstance
from epijax.runtime.checkpoint._schema import stored_as


@stored_as("series likelihood", "space base series likelihood")
class SeriesLikelihood(eqx.Module):
    space: ParameterSpace
    base: ModelInstance
    series: Any  # its number
    likelihood: AbstractLikelihood

    def __call__(self, u: Array, key: PRNGKeyArray) -> FilterOutput:
        return self.likelihood(self.space.case(self.base, u, self.series), key)


@stored_as("log density", "space priors terms")
class LogDensity(eqx.Module):
    """It is a density in the knobs' own values. For one in u, add `space.log_jacobian(u)`."""

    space: ParameterSpace
    priors: tuple[Prior, ...]
    terms: list[SeriesLikelihood]

    @staticmethod
    def of(problem: Problem, space: ParameterSpace, priors: tuple, *options: Any) -> "LogDensity":
        """`options` are those of `Problem.likelihoods`."""
        pairs = enumerate(zip(problem.cases, problem.likelihoods(*options), strict=True))
        terms = [SeriesLikelihood(space, base, np.array(k), each) for k, (base, each) in pairs]
        return LogDensity(space, priors, terms)

    def for_values(self) -> "LogDensity":
        terms = [dataclasses.replace(x, likelihood=x.likelihood.for_values()) for x in self.terms]
        return dataclasses.replace(self, terms=terms)

    def __call__(self, u: Array, key: PRNGKeyArray) -> Scalar:
        runs = (term(u, jax.random.fold_in(key, term.series)) for term in self.terms)
        return sum((run.conditional.sum() for run in runs), log_prior(self.space, self.priors, u))
