"""From a scenario's sections to a model."""

import inspect
from typing import Any

from epijax.core._calendar import Calendar
from epijax.core._errors import InputError, unknown
from epijax.io._custom import build_custom
from epijax.io._schema import Document
from epijax.models._dynamics import Dynamics
from epijax.models._model import AbstractModel
from epijax.models.builtin._differential_infectivity import DifferentialInfectivity
from epijax.models.builtin._multigroup_seir import MultigroupSEIR
from epijax.models.builtin._multigroup_sir import MultigroupSIR
from epijax.models.builtin._noisy_transmission_sir import NoisyTransmissionSIR
from epijax.models.latent._processes import is_regimes, random_parameters

MODELS: dict[str, type[AbstractModel]] = {
    "multigroup-sir": MultigroupSIR,
    "multigroup-seir": MultigroupSEIR,
    "differential-infectivity": DifferentialInfectivity,
    "noisy-transmission-sir": NoisyTransmissionSIR,
}
CUSTOM = "custom"


def build_model(
    document: Document, values: dict[str, Any], labels: list[str] | None
) -> AbstractModel:
    if document.model not in (*MODELS, CUSTOM):
        raise unknown("model", document.model, [*MODELS, CUSTOM])
    if (document.model == CUSTOM) != (document.structure is not None):
        raise InputError(f'[structure] and model = "{CUSTOM}" go together: give both, or neither.')
    demographic = document.demographic_noise
    regimes = values["regimes"] if document.regimes else None
    values = {name: value for name, value in values.items() if not is_regimes(value)}
    for name in random_parameters(values).keys() & document.initial.keys():
        raise InputError(
            f"[initial]: {name} is a parameter. Start its process under [parameters.{name}], as in "
            "log_ou = { reversion = 1, volatility = 1, initial = 0 }, or its regime under [regimes]."
        )
    if document.structure is not None:
        stated = document.structure, values, document.initial, labels, demographic
        return build_custom(*stated, regimes, Calendar(document.start, document.time_unit))
    kind: Any = MODELS[document.model]
    arguments = inspect.signature(kind.__init__).parameters
    names = [name for name in arguments if name not in ("self", "demographic_noise", "regimes")]
    if "demographic_noise" in values:
        raise InputError("demographic_noise belongs at the top of the file, above [parameters].")
    for name in values:
        if name not in names:
            raise InputError(f"parameters: {unknown('parameter', name, names)}")
    required = [name for name in names if arguments[name].default is inspect.Parameter.empty]
    if missing := [name for name in required if name not in values]:
        raise InputError(f"parameters: {document.model} also needs {' and '.join(missing)}.")
    if demographic and "demographic_noise" not in arguments:
        raise InputError(
            f"{document.model} is in fractions of the population, and demographic noise needs "
            "counts. Write it as a custom model with a population size."
        )
    model = kind(**values, regimes=regimes, **({"demographic_noise": True} if demographic else {}))
    if random_parameters(values):
        Dynamics.of(model)
    return model
