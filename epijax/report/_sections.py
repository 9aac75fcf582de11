"""The report's computed sections. One that cannot be computed holds the reason, as `why`, and is left out."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from epijax.core._errors import InputError, warn
from epijax.core._progress import stages
from epijax.ergodic._stationary import PATHS, PHASES, WORK, checked_request, quiet_law
from epijax.io._scenario import Scenario, counts_individuals, document_of
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import ModelInstance
from epijax.report._model_section import model_section, state_rows
from epijax.report._phase_axes import default_axes
from epijax.report._pictures import embed, paths_picture, stationary_pictures
from epijax.solve._path_kernel import random_series
from epijax.solve._simulate import simulate
from epijax.thresholds._boundary import boundary, is_negative_throughout
from epijax.workflows._analysis import MORE_PRECISION, analysis
from epijax.workflows._fit_result import Fit, Posterior, parts_of
from epijax.workflows._fit_verdict import with_uncertainty
from epijax.workflows._forecast import forecast

Section = dict[str, Any]
Axes = Mapping[str, Sequence[float]]

_MOST_PATHS, _MOST_TIMES, _MOST_VALUES, _MOST_PANELS = 1000, 400, 2 * 10**7, 12
_POINTS, _MOST_EQUILIBRIA = 7, 8
_PRECISION = 0.005  # of the stationary means


def _attempt(compute: Callable[..., Section], *arguments: Any) -> Section:
    try:
        return compute(*arguments)
    except InputError as reason:
        return {"why": str(reason)}


def _analysis(scenario: Scenario, key: PRNGKeyArray) -> Section:
    result, _ = analysis(scenario, key)
    free, endemic = result["disease_free_equilibrium"], result["endemic_equilibrium"]
    states = [{name: free[name] for name in scenario.model.compartments}]
    states += [] if endemic is None else [endemic]
    titles = ["Disease-free", "Endemic"][: len(states)]
    if len(every := result["equilibria"]) > len(states):
        states = [found["state"] for found in every[:_MOST_EQUILIBRIA]]
        titles = ["Stable" if found["stable"] else "Unstable" for found in every[:_MOST_EQUILIBRIA]]
    return result | {"rows": state_rows(scenario.groups, *states), "titles": titles}


def _paths(scenario: Scenario, key: PRNGKeyArray, found: Section) -> Section:
    stated = document_of(scenario).simulate
    if stated.until is None:
        raise InputError("The scenario does not say how long to run: set `until` under [simulate].")
    times = scenario.times
    times = np.append(times[: -1 : math.ceil(len(times) / _MOST_TIMES)], times[-1])
    room = _MOST_VALUES // (len(times) * sum(x.size for x in scenario.initial.values()))
    run = simulate(
        scenario.model, scenario.initial, times,
        key=key, paths=max(min(stated.paths, _MOST_PATHS, room), 1), dt=stated.dt,
        method=stated.method, generator=stated.generator, track=random_series(Dynamics.of(scenario.model)),
    )  # fmt: skip
    if run.failed_paths == run.paths:
        raise InputError("Every path failed, so there is nothing to show. Use a smaller dt.")
    unit, kept = scenario.time_unit, ~np.asarray(run.failed)
    values = {name: np.asarray(run[name])[kept] for name in run.names[:_MOST_PANELS]}
    falls = found.get("verdict") == "extinction" and not found["bistable"]
    rates = (
        dict.fromkeys(scenario.model.infected, float(found["growth_rate"]["value"]))
        if falls
        else {}
    )
    return {fact: getattr(run, fact) for fact in ("paths", "failed_paths", "method", "dt")} | {
        "until": times[-1],
        "left_out": run.names[_MOST_PANELS:],
        "falls": falls,
        "series": [
            paths_picture(n, times, x, scenario.groups, unit, rates.get(n))
            for n, x in values.items()
        ],
    }


def _stationary(scenario: Scenario, key: PRNGKeyArray) -> Section:
    if counts_individuals(scenario):
        raise InputError(
            "Whole individuals can die out, and settle only until then: see `epijax extinction`."
        )
    request = checked_request(_PRECISION, None, None, None, PATHS, PHASES)._replace(work=WORK / 2)
    law = quiet_law(scenario.model, scenario.initial, request, key)
    if not law.settled:
        raise InputError(" ".join(law.notes))
    rows = []
    for name in law.compartments:
        of = f"sum({name})"
        normal, figures = law.gaussian(of), [law.mean(of), law.sd(of)]
        beside = [] if normal is None else [normal.mean[0], normal.sd[0]]
        rows.append((name, [(value[0], stderr[0]) for value, stderr in figures], beside))
    return {"law": law, "rows": rows, "pictures": stationary_pictures(law, scenario.time_unit)}


def _phase(scenario: Scenario, key: PRNGKeyArray, axes: Axes, found: Section) -> Section:
    if not axes:
        if "why" in found or found["growth_rate"]["value"] is None:
            reason = found.get("why") or found["explanation"]
            raise InputError(f"There is no growth rate whose sign could be mapped. {reason}")
        axes = default_axes(scenario.model, float(found["r0"]))
    curve = boundary(scenario.model, axes, key=key, initial=scenario.initial, points=_POINTS)
    figure, case = curve.plot(), ModelInstance(scenario.model, scenario.initial)
    try:
        here = [case.knob(knob).current(case.values) for knob in axes]
    except InputError:  # the knob's entries differ, so the scenario is not in this plane
        here = [math.nan, math.nan]
    marked = all(low <= x <= high for x, (low, high) in zip(here, curve.ranges, strict=True))
    figure.set_size_inches(5.8, 5.2)  # narrower, so that its text is still legible on a phone
    if marked:
        figure.axes[0].plot(*here, "k*", markersize=13, markeredgecolor="white", clip_on=False)
    alt = "Phase diagram: where the disease persists and dies out, over " + " and ".join(axes)
    return {
        "picture": embed(figure, alt),
        "axes": dict(axes),
        "marked": marked,
        "crosses": len(curve.points) > 0,
        "negative": is_negative_throughout(curve),
    }


def _fit(fit: Fit | Posterior | None) -> Section:
    if fit is None:
        raise InputError(
            "The parameters here are as stated, not estimated. For estimates, report on a fit saved "
            "by `epijax fit`, without `--set` or `--at`."
        )
    rest = (
        "the trace of the search, and any profiles" if isinstance(fit, Fit) else "and the posterior"
    )
    alt, rows = f"The data with the fitted model's band, {rest}.", fit.to_pandas()
    rows = rows if isinstance(fit, Fit) else rows.assign(value=rows["median"], interval="posterior")
    fitted = parts_of(fit)[0]
    count = len(fitted.problem.cases)
    return fitted.summary() | {
        "rows": rows.to_dict("records"),
        "series": count,
        "pictures": [embed(fit.plot(series), alt) for series in range(min(count, _MOST_PANELS))],
    }


def _forecast(
    origin: Fit | Posterior | Scenario, data: Sequence[Path], key: PRNGKeyArray
) -> Section:
    known = isinstance(origin, Scenario)
    if known and not data:
        raise InputError("A forecast needs a saved fit, or a table of data after the scenario.")
    found = forecast(origin, key=key, data=list(data) or None)
    alt = "The last observations, and the forecast's median with its 50% and 90% bands."
    return {"picture": embed(found.plot(), alt), "known": known, "paths": found.paths}


def sections(
    scenario: Scenario, fit: Fit | Posterior | None, data: Sequence[Path], axes: Axes, seed: int
) -> dict[str, Section]:
    # One key for all, so that each number is the one that its own command gives for this seed.
    key = jax.random.key(seed)
    for knob in axes:  # a mistake in the command is an error, and is found before the work
        ModelInstance(scenario.model, scenario.initial).knob(knob)
    with stages("Report") as (say, _):
        say("growth rate and theorems")
        found = {"model": model_section(scenario), "analysis": _attempt(_analysis, scenario, key)}
        for name, stage, *call in [
            ("paths", "sample paths", _paths, scenario, key, found["analysis"]),
            ("distributions", "stationary distribution", _stationary, scenario, key),
            ("phase", "phase diagram", _phase, scenario, key, axes, found["analysis"]),
            ("fit", "fit", _fit, fit),
            ("forecast", "forecast", _forecast, fit or scenario, data, key),
        ]:
            say(stage)
            found[name] = _attempt(*call)
    # What was asked for by name should not go missing unnoticed.
    for name, title, asked in [("phase", "phase diagram", axes), ("forecast", "forecast", data)]:
        if asked and "why" in found[name]:
            warn(f"The {title} is left out. {found[name]['why']}")
    found["verdict"] = with_uncertainty(fit) if fit else _verdict(found["analysis"])
    return found


def _verdict(found: Section) -> Section:
    if "why" in found or found["growth_rate"]["value"] is None:
        explanation = "there is no growth rate to decide by."
        return {"verdict": "undecided", "bistable": False, "explanation": explanation}
    if found["verdict"] == "undecided":
        found = found | {"explanation": found["explanation"].replace(MORE_PRECISION, "")}
    return {name: found[name] for name in ("verdict", "bistable", "explanation")}
