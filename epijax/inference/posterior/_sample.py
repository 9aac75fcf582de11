"""From a start to a posterior's record: the mode, the number of particles, the chains, and every doubt."""

import math

import jax
import numpy as np

from epijax.core._estimates import Estimate
from epijax.inference._diagnostics import diagnostics
from epijax.inference.mle._derived import whole_remarks
from epijax.inference.mle._finalise import step_doubts
from epijax.inference.mle._particle_check import particle_check
from epijax.inference.mle._record import FitRecord, FittedProblem
from epijax.inference.mle._single_start import SingleStart, StartResult
from epijax.inference.parameters._space import Point
from epijax.inference.posterior._chains import Chains
from epijax.inference.posterior._convergence import mixing, quantile_errors, share_error, trouble
from epijax.inference.posterior._derived import derived_draws
from epijax.inference.posterior._draws import DERIVED, LEVELS, Draws, entries_of

# The variance of the log-likelihood that is aimed for. Doucet et al. (2015) find 1 to 3 best at the
# centre; the tails are noisier.
_VARIANCE = 0.8
_FEWEST, _FIRST, _MOST = 32, 128, 32_768  # particles
_RUNS = 64  # that tell that variance to a fifth
_FIRST_ERROR = 0.1  # in each coordinate, where no covariance is known
_PRECISION = 0.1  # of the log-likelihood at the medians


def _particles(search: SingleStart, point: Point, dt: float) -> int:
    count = _FIRST
    while True:
        with np.errstate(invalid="ignore"):
            variance = (
                search.objective.using(count, dt).values(np.tile(point, (_RUNS, 1))).var(ddof=1)
            )
        factor = np.clip(np.nan_to_num(variance / _VARIANCE, nan=8), _FEWEST / count, 8)
        needed = min(2 ** math.ceil(math.log2(count * factor)), _MOST)
        if needed <= 2 * count and (factor < 8 or count == _MOST):
            return needed
        count = needed


def warmed_up(search: SingleStart, chains: int) -> tuple[Chains, str]:
    """Tuned chains, and why the step that their mode needs was refused, if it was."""
    if search.objective.random:
        point, factor, dt, refusal = search.approach(False, [])
        particles = search.particles or _particles(search, point, dt)
        factor = _FIRST_ERROR * np.eye(len(point)) if factor is None else factor
    else:
        (point, factor, *_), _, particles, dt, _, refusal = search.run(False, 1.0)
    objective = search.objective.using(particles, dt)
    sampler = Chains.about(objective, point, factor, chains, search.rng, search.say)
    sampler.warm_up()
    return sampler, refusal


def sample_posterior(search: SingleStart, chains: int, draws: int) -> FittedProblem:
    tuned, refusal = warmed_up(search, chains)
    objective, rows = tuned.objective, tuned.sample(draws)
    (problem, space), points = (objective.problem, objective.space), rows.pop("position")
    entries, centre = entries_of(space, points), np.median(points, (0, 1))
    by_entry, free = mixing(entries) | quantile_errors(entries), list(space.free)
    diverging = float(np.mean(rows.get("diverging", 0)))
    failure = trouble(
        {n: x[free] for n, x in by_entry.items()}, [space.names[k] for k in free], diverging
    )
    failure = "; ".join(filter(None, [refusal, failure]))
    remedy = (
        "Take more draws, or more particles"
        if problem.random
        else "Take more draws, or firmer priors"
    )
    notes = [f"The posterior has not converged: {failure}. {remedy}."] * bool(failure)
    if "diverging" in rows:
        rows["diverging"] = rows["diverging"] > 0
        if diverging and not failure:
            notes.append(
                f"{rows['diverging'].sum()} of the draws followed a divergence, so a narrow part of the "
                "posterior may have been missed."
            )

    search.say("checking")
    particles, dt = objective.options[:2] if objective.options[0] else (1, math.nan)
    final, penalty = (
        objective.likelihood(centre, _PRECISION),
        float(objective.penalties(centre[None])[0][0]),
    )
    doubts = diagnostics(problem, objective.cases(centre), objective.likelihoods, final)
    # The sampler is exact however few its particles.
    notes += [
        doubt
        for doubt in doubts
        if not doubt.startswith(("The filter's runs", "The filter all but"))
    ]
    best = StartResult.blank()._replace(
        peak=Estimate(float(final.value) + penalty, float(final.stderr)), particles=particles, dt=dt
    )
    notes += step_doubts(objective, best._replace(maximum=best.maximum._replace(point=centre)))
    check, doubts = particle_check(objective, centre, dt, float(final.value))
    derived = derived_draws(
        problem, space, points, centre, jax.random.fold_in(objective.key, 2**31), search.say
    )
    r0, growth = (np.quantile(derived.values[name], list(LEVELS.values())) for name in DERIVED)
    errors = quantile_errors(np.stack([derived.values[name] for name in DERIVED], -1))
    # All draws share the error of the growth rate's own run.
    errors = {n: np.hypot(x, [0, derived.growth_stderr]) for n, x in errors.items()}
    below = derived.values["growth_rate"] < 0
    extinction = (
        [below.mean(), share_error(below)] if np.isfinite(growth).all() else [np.nan, np.nan]
    )

    _, low, high = np.quantile(entries, list(LEVELS.values()), axis=(0, 1))
    spread = (points - points.mean((0, 1))).reshape(-1, len(centre)) / math.sqrt(chains * draws)
    record = FitRecord(
        point=centre, covariance_factor=np.transpose(np.linalg.qr(spread, "r")), low=low, high=high,
        stderr=entries.std((0, 1), ddof=1), how=["posterior" if x else "held" for x in high > low],
        log_likelihood=np.array([final.value, final.stderr], float), log_prior=penalty,
        converged=not failure, notes=notes + doubts, r0=r0,
        growth_rate=np.append(growth, derived.growth_stderr), 
        remarks=derived.remarks + whole_remarks(problem.structure),
        particles=final.particles, dt=final.dt, starts=np.empty((0, len(low) + 2)),
        trace=np.empty((0, len(low) + 1)), profiles={}, check=check,
    )  # fmt: skip
    sampler = "PMMH" if problem.random else "NUTS"
    return FittedProblem(
        problem,
        space,
        record,
        Draws(sampler, points, rows, by_entry, derived.values, np.array(extinction), errors),
    )
