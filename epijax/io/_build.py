"""From a scenario's sections to a model."""

import inspect
from pathlib import Path
from typing import Any

import numpy as np

from epijax._errors import InputError, unknown
from epijax.io._matrix import read_matrix
from epijax.io._schema import ContactsSection, Document, validate
from epijax.models._differential_infectivity import DifferentialInfectivity
from epijax.models._model import AbstractModel
from epijax.models._multigroup_seir import MultigroupSEIR
from epijax.models._multigroup_sir import MultigroupSIR
from epijax.models._noisy_transmission_sir import NoisyTransmissionSIR
from epijax.models._parameters import as_array, check_values

MODELS: dict[str, type[AbstractModel]] = {
    "multigroup-sir": MultigroupSIR,
    "multigroup-seir": MultigroupSEIR,
    "differential-infectivity": DifferentialInfectivity,
    "noisy-transmission-sir": NoisyTransmissionSIR,
}


def _from_contacts(place: str, table: dict, folder: Path) -> tuple[np.ndarray, list[str] | None]:
    """per_contact[k] · contacts[k, j] / population[j]."""
    section, labels = validate(ContactsSection, table, place), None
    if isinstance(section.contacts, str):
        contacts, labels = read_matrix(folder / section.contacts)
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


def resolve_parameters(document: Document, folder: Path) -> tuple[dict[str, Any], list[str] | None]:
    """The parameters with their files read, and any group labels that those files gave."""
    values, labels = dict(document.parameters), None
    for name, value in values.items():
        if isinstance(value, dict):
            values[name], labels = _from_contacts(f"parameters.{name}", value, folder)
    return values, labels


def build_model(document: Document, values: dict[str, Any]) -> AbstractModel:
    if document.model not in MODELS:
        raise unknown("model", document.model, MODELS)
    kind = MODELS[document.model]
    arguments = inspect.signature(kind.__init__).parameters
    names = [name for name in arguments if name != "self"]
    for name in values:
        if name not in names:
            raise InputError(f"parameters: {unknown('parameter', name, names)}")
    missing = [
        n for n in names if arguments[n].default is inspect.Parameter.empty and n not in values
    ]
    if missing:
        raise InputError(f"parameters: {document.model} also needs {' and '.join(missing)}.")
    return kind(**values)
