"""Second derivatives of the filter's log-likelihood, which are consistent or refused."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from epijax._tracing import first_order_only, has_tracer
from epijax.inference._problem import Problem
from epijax.inference._totals import may_be_raised
from epijax.solve._walk import Scalar


@jax.custom_jvp
def _until_once(discount: Scalar, inputs: list[Array]) -> Scalar:
    return discount


@jax.custom_jvp
def _until_twice(discount: Scalar, inputs: list[Array]) -> Scalar:
    return discount


_until_once.defjvp(lambda primals, _: (jnp.ones_like(primals[0]), jnp.zeros_like(primals[0])))
_until_twice.defjvp(lambda primals, _: (_until_once(*primals), jnp.zeros_like(primals[0])))


def undiscounted_curvature(discount: ArrayLike, inputs: PyTree) -> ArrayLike:
    """`discount`, which turns to 1 where `inputs` are differentiated twice.

    The value does not depend on it. Curvature is a small difference of large terms, so the bias
    that a gradient can bear would swamp it.
    """
    varied = [x for x in jax.tree.leaves(inputs) if has_tracer(x) and eqx.is_inexact_array(x)]
    return _until_twice(jnp.asarray(discount, float), varied) if varied else discount


def refusing_kinks(problem: Problem, conditional: Array) -> Array:
    """Where paths have kinks in the parameters, their curvature misses what lies at the kinks."""
    if not (problem.random and has_tracer(conditional)):
        return conditional
    pairs = zip(problem.cases[0].observe, problem.records[0].cells, strict=True)
    if problem.structure.demographic:
        cause = "demographic noise stops where a compartment empties"
    elif any(may_be_raised(entry, cells.gauge, problem.structure) for entry, cells in pairs):
        cause = "a negative total of a noisy flow is observed as 0"
    else:
        return conditional
    return first_order_only(
        conditional,
        f"This log-likelihood has no second derivative by automatic differentiation, because {cause}. "
        "Take differences of its gradient with discount=1, or use the intervals of epijax.fit.",
    )
