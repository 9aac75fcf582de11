"""`sweep`: the outcomes of runs, or stationary distributions, over a grid of knobs."""

import itertools
import math
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from epijax.core._errors import InputError, error_context, listing, warn, without_figures
from epijax.core._estimates import Estimate
from epijax.core._progress import progress
from epijax.core._tracing import is_eager
from epijax.ergodic._result import check_selection
from epijax.ergodic._stationary import PHASES, WORK, checked_request, quiet_law
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import ModelInstance, check_apart
from epijax.models._model import AbstractModel
from epijax.models._parameters import Values
from epijax.solve._outcomes import OutcomeOptions
from epijax.solve._sweep import Sweep, check_axes, sweep_outcomes
from epijax.solve.random._threefry import check_key
from epijax.solve.schemes._stepper import Method
from epijax.solve.whole._restating import in_float64_if_whole

_PRECISION = 0.005  # of a mean, which a figure cannot show
_MOST_POINTS = 10_000
_BAND = {"low": 0.05, "median": 0.5, "high": 0.95}


def _sweep_laws(
    model: AbstractModel, initial: Mapping[str, Values], axes: dict[str, np.ndarray], key: PRNGKeyArray,
    paths: int, of: str | None, dt: ArrayLike | None, generator: str, precision: float | None,
) -> Sweep:  # fmt: skip
    case, shape = (
        ModelInstance(model, Dynamics.of(model).state(initial)),
        tuple(map(len, axes.values())),
    )
    knobs = [case.knob(text) for text in axes]
    check_apart(knobs, case.values)
    if math.prod(shape) > _MOST_POINTS:
        raise InputError(f"A stationary sweep takes at most {_MOST_POINTS:,} points. Take fewer.")
    request = checked_request(precision, dt, None, None, paths, PHASES)
    request = request if precision else request._replace(precision=_PRECISION, work=WORK / 2)
    cases, watched = {}, None if of is None else check_selection(f"sum({of})", case.initial)
    for point in itertools.product(*axes.values()):
        place = ", ".join(f"{k.text} = {x:g}" for k, x in zip(knobs, point, strict=True))
        with error_context(place):
            turned = case.with_knobs(knobs, point)
            Dynamics.of(turned.model).state(turned.initial)
        cases[point] = place, turned
    figures, facts, places = [], [], {}
    with progress("Sweeping", len(cases)) as advance:
        for place, turned in cases.values():
            with error_context(place):
                law = quiet_law(turned.model, turned.initial, request, key, generator, whole=False)
            band = np.array(law.quantile(watched, list(_BAND.values())))
            figures.append(np.hstack([law.mean(watched), law.sd(watched), band[..., 0]]))
            facts.append(
                (law.failed_paths, law.settled, law.dies_out, law.dt, law.paths, law.kernel)
            )
            # That infection dies out on one side is what such a sweep is to show.
            for note in (n for n in law.notes if not n.startswith("The infection dies out")):
                places.setdefault(without_figures(note), (note, []))[1].append(place)
            advance(1)
    for note, own in places.values():
        warn(f"At {listing(own, 5)}{'; at the first' * (len(own) > 1)}: {note}")
    by_name = np.array(figures).reshape(*shape, 2, -1)
    estimates = {
        name: Estimate(by_name[..., 0, k], by_name[..., 1, k])
        for k, name in enumerate(["mean", "sd", *_BAND])
    }
    columns = (np.array(x).reshape(shape) for x in zip(*facts, strict=True))
    failed, settled, dies_out, steps, counts, kernels = columns
    facts = int(counts.max()), str(kernels.flat[0]), failed, float(steps.max())
    return Sweep(axes, estimates, *facts, settled, dies_out)


@in_float64_if_whole
def sweep(
    model: AbstractModel,
    initial: Mapping[str, Values],
    until: float,
    knobs: Mapping[str, Values],
    *,
    key: PRNGKeyArray,
    paths: int = 1000,
    of: str | None = None,
    extinct_below: ArrayLike | None = None,
    levels: Values | None = None,
    dt: ArrayLike | None = None,
    method: Method = "positive",
    generator: str = "threefry",
    precision: float | None = None,
) -> Sweep:
    """`outcomes` at every combination of the values of `knobs`, all with the same step and noise.

    With `until` infinite it is `stationary` instead: the `mean` and `sd` of what is watched, and its
    quantiles 0.05, 0.5 and 0.95 as `low`, `median` and `high`. `precision` is then 0.005 by default.

    Returns:
        A `Sweep`. Each outcome's `value` and `stderr` have an axis to each knob.

    Examples:
        >>> import jax, epijax as ej
        >>> model = ej.MultigroupSIR(transmission=0, recovery=0.5, noise_i=0.2)
        >>> knobs = {"initial.I": [10, 20, 30], "recovery": [1, 2]}
        >>> ej.sweep(model, {"I": 100}, 1, knobs, key=jax.random.key(0))["peak"].value.shape
        (3, 2)
    """
    if not is_eager((model, initial, knobs, key)):
        raise InputError(
            "A sweep cannot run under a JAX transformation: use jax.vmap of `outcomes`."
        )
    check_key(key)
    axes = check_axes(knobs)
    if not (isinstance(until, float | np.ndarray | jax.Array) and np.all(until == np.inf)):
        if precision is not None:
            raise InputError(
                "precision is for a stationary sweep, whose `until` is infinite. Give `paths`."
            )
        options = OutcomeOptions(until, of, extinct_below, levels, method, generator)
        return sweep_outcomes(model, initial, axes, key, paths, options, dt)
    if extinct_below is not None or levels is not None or method != "positive":
        raise InputError(
            'A stationary sweep has no extinct_below or levels, and only the method "positive". Leave '
            "them out, or sweep to a finite time."
        )
    return _sweep_laws(model, initial, axes, key, paths, of, dt, generator, precision)
