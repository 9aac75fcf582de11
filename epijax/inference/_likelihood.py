"""The result of `log_likelihood`, from independent runs of each series' likelihood.

Each run's likelihood L_r is unbiased, so the estimate is log(Σ L_r/n). Its standard error is the
jackknife's (Efron & Stein 1981), over runs.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from epijax.core._estimates import estimate
from epijax.core._figures import draw
from epijax.core._tracing import detach, has_tracer, to_python_scalar
from epijax.inference._problem import Problem
from epijax.inference.likelihoods._base import AbstractLikelihood, FilterOutput
from epijax.inference.likelihoods._kinds import GAUSSIAN
from epijax.inference.observations._alignment import rows_at
from epijax.inference.observations._spans import Span
from epijax.runtime._xla import jit_unoptimised

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

DISCOUNT = 0.97  # the α that Tan, Hooker & Ionides (2024) found best

Rows = Float[Array, " rows"]


class Likelihood(eqx.Module):
    """The log-likelihood `value` and its standard error, with a row for each series and time.

    `conditional` is each time's log-likelihood given those before, and sums to `value`. `ess` is
    the effective number of particles there. `failed_particles` turned negative or non-finite, over
    all runs, and got no weight. Exact data need no particles: their `stderr` is 0, and `ess` NaN.
    `spans` give the model time that each column's first and last rows cover.
    """

    value: Float[Array, ""]
    stderr: Float[Array, ""]
    series: Int[Array, " rows"]
    times: Rows
    conditional: Rows
    conditional_stderr: Rows
    ess: Rows
    failed_particles: Int[Array, ""]
    particles: int = eqx.field(static=True)
    replicates: int = eqx.field(static=True)
    _spread: Float[Array, ""]
    _dt: Float[Array, ""]
    spans: tuple[Span, ...] = eqx.field(static=True, default=())
    kernel: str = eqx.field(static=True, default="xla")
    likelihood: str = eqx.field(static=True, default="particle")  # which one it is

    @property
    def dt(self) -> Any:
        """The longest step that was taken."""
        return to_python_scalar(self._dt)

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        names = ("series", "times", "conditional", "conditional_stderr", "ess")
        table = pd.DataFrame({name: np.asarray(getattr(self, name)) for name in names})
        return table.rename(columns={"times": "time"})

    def plot(self, time_unit: str | None = None) -> "Figure":
        """The conditional log-likelihood and the effective sample size by time."""
        return draw("likelihood", self, time_unit)

    def __repr__(self) -> str:
        if has_tracer(self) or self.value.ndim:
            return f"Likelihood(value={self.value}, stderr={self.stderr})"
        runs = f"; {self.replicates} runs of {self.particles:,} particles" * (self.replicates > 1)
        runs += "; Gaussian approximation" * (self.likelihood == GAUSSIAN)
        return f"Likelihood({estimate(self.value, self.stderr)}{runs}; dt={self.dt:g})"


def _pooled(runs: FilterOutput) -> tuple[Array, ...]:
    """A series' log-likelihood from independent runs, whose likelihoods are each unbiased."""
    count, fixed = len(runs.conditional), detach(runs.conditional)
    if count == 1:
        zero = jnp.zeros_like(fixed[0, 0])
        return runs.conditional.sum(), zero, zero, runs.conditional[0], jnp.zeros_like(fixed[0])
    # What the runs share is set aside, so that a long sum keeps the digits in which they differ.
    shared = jnp.where(jnp.isfinite(fixed.max(0)), fixed.max(0), 0)
    own = runs.conditional - shared[None]
    usual = jnp.nan_to_num(detach(own).mean(0), nan=0, neginf=0)
    shared, running = shared + usual, jnp.cumsum(own - usual[None], 1)
    pooled, totals = logsumexp(running, 0) - math.log(count), detach(running[:, -1])
    # From a collapse on, the differences are undefined, but each time's own estimate stands.
    by_time = shared + jnp.diff(pooled, prepend=0)
    by_time = jnp.where(jnp.isfinite(by_time), by_time, logsumexp(fixed, 0) - math.log(count))
    # The jackknife, which unlike the delta method sees when one run outweighs the rest.
    others = logsumexp(jnp.where(jnp.eye(count, dtype=bool), -jnp.inf, totals[None]), 1)
    variance = (count - 1) * jnp.var(others)
    return (
        shared.sum() + pooled[-1],
        variance,
        totals.std(ddof=1),
        by_time,
        fixed.std(0, ddof=1) / math.sqrt(count),
    )


@jit_unoptimised
def summarise(
    runs: Sequence[FilterOutput], likelihoods: Sequence[AbstractLikelihood], seen: Sequence[Any]
) -> Likelihood:
    """`seen` are the rows of each series that hold data."""
    values, variances, spreads, by_time, errors = zip(*map(_pooled, runs), strict=True)

    def joined(columns: Any) -> Array:
        return jnp.concatenate([x[rows] for x, rows in zip(columns, seen, strict=True)])

    return Likelihood(
        value=jnp.stack(values).sum(),
        stderr=jnp.sqrt(jnp.stack(variances).sum()),
        series=joined(jnp.full(len(x), index) for index, x in enumerate(by_time)),
        times=joined(likelihood.record_times for likelihood in likelihoods),
        conditional=joined(by_time),
        conditional_stderr=joined(errors),
        ess=joined(detach(run.ess).mean(0) for run in runs),
        failed_particles=jnp.stack([detach(run.failed).sum() for run in runs]).sum().astype(int),
        particles=likelihoods[0].particles,
        replicates=len(runs[0].conditional),
        kernel=likelihoods[0].kernel,
        _spread=jnp.stack(spreads).max(),
        _dt=jnp.stack([detach(likelihood.dt) for likelihood in likelihoods]).max(),
    )


def rows_with_data(problem: Problem) -> list[np.ndarray]:
    return [
        np.unique(rows_at(record.times, np.concatenate([c.times for c in record.columns])))
        for record in problem.records
    ]
