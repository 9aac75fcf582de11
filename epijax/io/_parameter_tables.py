"""Parameters that a scenario gives as tables: from a contact matrix, changing in time, or random."""

from pathlib import Path
from typing import Any

import numpy as np

from epijax.core._calendar import Calendar
from epijax.core._checks import as_array, check_values
from epijax.core._errors import InputError, error_context, unknown, warn
from epijax.io._schema import ContactsSection, CovariateSection, Document, ScheduleSection
from epijax.io._sections import validate
from epijax.io._series import spans_gap
from epijax.models._schedules import Covariate, Seasonal, Spline, Steps, layers
from epijax.models._school_terms import Terms
from epijax.models.latent._ornstein_uhlenbeck import OU, LogOU
from epijax.models.latent._regimes import ByRegime, Regimes


def _from_contacts(
    place: str, table: dict, folder: Path, stated: list[str] | None
) -> tuple[np.ndarray, list[str] | None]:
    """per_contact[k] · contacts[k, j] / population[j]."""
    section, labels = validate(ContactsSection, table, place), None
    if isinstance(section.contacts, str):
        from epijax.io.tables._matrix import read_matrix  # which needs pandas

        contacts, labels = read_matrix(
            folder / section.contacts, section, section.person, section.column, stated or ()
        )
    else:
        contacts = as_array(f"{place}.contacts", section.contacts)
    groups = len(contacts)
    if contacts.shape != (groups, groups):
        raise InputError(f"{place}.contacts must be square, but has shape {contacts.shape}.")
    check_values(f"{place}.contacts", contacts)
    chance, population = np.array(section.per_contact), np.array(section.population)
    for name, values in [("per_contact", chance), ("population", population)]:
        check_values(f"{place}.{name}", values)
        if values.shape not in ((), (groups,)):
            raise InputError(f"{place}.{name} has {values.size} entries for {groups} groups.")
    if np.any(chance > 1):
        raise InputError(
            f"{place}.per_contact is a probability: give a fraction, not a percentage."
        )
    if np.any(population == 0):
        raise InputError(f"{place}.population must be above 0 in every group.")
    return np.reshape(chance, (-1, 1)) * contacts / population, labels


def _covariate(
    section: CovariateSection, folder: Path, calendar: Calendar
) -> tuple[np.ndarray, Any]:
    if section.times is not None and section.values is not None and section.file is None:
        return np.array([calendar.time(time) for time in section.times]), section.values
    if section.file is None or section.times is not None or section.values is not None:
        raise InputError("A covariate needs either a `file`, or `times` and `values`.")
    from epijax.io.tables._read import read

    columns = [section.column] if isinstance(section.column, str) else section.column or []
    series = read(folder / section.file, columns, section)
    if series.censored.any():
        raise InputError(f"{section.file} has censored cells, but a covariate needs exact values.")
    # A count that covers a gap is not the value at its own time.
    whole = ~(series.missing | spans_gap(series)).any(1)
    if not whole.all():
        warn(
            f"{section.file} lacks values at {np.sum(~whole):,} time(s). The covariate runs "
            "straight across them."
        )
    times = np.array([calendar.time(time) for time in series.times[whole].tolist()])
    return times, series.values[whole] if series.groups else series.values[whole, 0]


def _scheduled(base: Any, section: ScheduleSection, folder: Path, calendar: Calendar) -> Any:
    for kind, part in [(Steps, section.steps), (Spline, section.spline)]:
        if part is not None:
            base = kind([calendar.time(time) for time in part.times], part.values, base)
    if section.covariate is not None:
        times, values = _covariate(section.covariate, folder, calendar)
        base = Covariate(times + section.covariate.delay, values, base)
    if (cycle := section.seasonal) is not None:
        base = Seasonal(cycle.amplitude, cycle.period, calendar.time(cycle.peak), base)
    if (terms := section.terms) is not None:
        spans = [[calendar.time(time) for time in span] for span in terms.spans]
        base = Terms(terms.amplitude, terms.period, spans, base, terms.share)
    return base


def _random(base: Any, section: ScheduleSection) -> Any:
    if section.by_regime is not None:
        base = ByRegime(section.by_regime, base)
    stated = [(kind, x) for kind, x in [(LogOU, section.log_ou), (OU, section.ou)] if x is not None]
    if section.initial is not None and (len(stated) != 1 or stated[0][1].initial is not None):
        raise InputError(
            "`initial` is where the X of a log_ou or ou starts. Put it in that table, once."
        )
    for kind, part in stated:
        start = section.initial if part.initial is None else part.initial
        base = kind(part.reversion, part.volatility, base, start)
    return base


def _regimes(document: Document, values: dict[str, Any]) -> dict[str, Regimes]:
    if document.regimes is None:
        return {}
    if "regimes" in values:
        raise InputError("parameters: 'regimes' names the Markov chain here. Rename the parameter.")
    if not any(isinstance(layer, ByRegime) for layer in layers(values)):
        raise InputError(
            "No parameter has `by_regime`, so [regimes] would do nothing. Leave it out."
        )
    return {"regimes": Regimes(document.regimes.rates, document.regimes.initial)}


def resolve_parameters(document: Document, folder: Path) -> tuple[dict[str, Any], list[str] | None]:
    """The parameters with their files read, and the group labels: those stated, or else the files'.

    A Markov chain is among the parameters, as "regimes".
    """
    values, labels = dict(document.parameters), document.groups
    keys = [*ScheduleSection.model_fields, *ContactsSection.model_fields]
    for name, table in document.parameters.items():
        if not isinstance(table, dict):
            continue
        place = f"parameters.{name}"
        if not table:
            raise InputError(f"{place} is an empty table. Give a number.")
        for key in table:
            if key not in keys:
                raise InputError(f"{place}: {unknown('key', key, keys)}")
        contacts = {key: table[key] for key in ContactsSection.model_fields if key in table}
        schedule = {key: value for key, value in table.items() if key not in contacts}
        section = validate(ScheduleSection, schedule, place)
        base = section.base
        if contacts:
            if "base" in table:
                raise InputError(f"{place}: the contacts are the base value, so leave base out.")
            base, found = _from_contacts(place, contacts, folder, labels)
            if found and labels and found != labels and sorted(found) == sorted(labels):
                raise InputError(
                    f"{place}: its contacts list the groups as {found}, not as {labels}. Use one order."
                )
            labels = labels or found
        with error_context(place):
            calendar = Calendar(document.start, document.time_unit)
            values[name] = _random(_scheduled(base, section, folder, calendar), section)
    return values | _regimes(document, values), labels
