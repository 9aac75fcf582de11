"""The envelope of a fit file: versioned JSON that holds a scenario at its fitted values.

A posterior's file is NetCDF in ArviZ's layout, with that JSON as an attribute.
"""

import inspect
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from epijax.core._errors import InputError, error_context
from epijax.io._build import CUSTOM, MODELS
from epijax.io._files import read_bytes, unicode_encoding
from epijax.io._output import jsonable
from epijax.io._schema import FORMAT, Document
from epijax.models._knobs import ModelInstance
from epijax.models._schedules import AbstractSchedule, layers
from epijax.models.expressions._custom import CustomModel
from epijax.models.latent._ornstein_uhlenbeck import OU
from epijax.models.latent._processes import chain
from epijax.models.latent._regimes import ByRegime

FIT_FORMAT = 1
MAX_BYTES = 500 * 10**6
_KEY, _POSTERIOR_KEY = "epijax_fit", "epijax_posterior"
_HDF5 = b"\x89HDF\r\n\x1a\n"
_PARTS = {
    "seasonal": ("amplitude", "period", "peak"),
    "terms": ("amplitude", "period", "spans", "share"),
    "by_regime": ByRegime.knobs,
    "log_ou": OU.knobs,
    "ou": OU.knobs,
}


def is_fit_file(path: Path) -> bool:
    """No TOML file starts with a brace."""
    try:
        if not path.is_file():  # a pipe could be read only once
            return False
        with path.open("rb") as file:
            start = file.read(400)
    except (OSError, ValueError):
        return False
    return start.startswith(_HDF5) or start.decode(
        unicode_encoding(start) or "utf-8", "ignore"
    ).lstrip().startswith("{")


def _from_netcdf(data: bytes) -> str:
    import h5py

    try:
        with h5py.File(io.BytesIO(data), "r") as file:
            found = file.attrs.get(_POSTERIOR_KEY)
    except (OSError, KeyError, RuntimeError, ValueError, TypeError):
        raise InputError("This NetCDF file is damaged. Restore it, or sample again.") from None
    if not isinstance(found, str | bytes):
        raise InputError(
            "This NetCDF file is no posterior. Save one with `epijax posterior --out`."
        )
    return found  # pyright: ignore[reportReturnType]


def read_fit_file(path: Path) -> dict[str, Any]:
    data = read_bytes(path, MAX_BYTES)
    with error_context(path):
        text = _from_netcdf(data) if data.startswith(_HDF5) else data
        try:
            content = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"This is not a whole fit file ({error}). Save one with `epijax fit --out`."
            ) from None
        version = content.get(_KEY) if isinstance(content, dict) else None
        if not isinstance(version, int) or version < 1:
            raise InputError("This is not a fit file. Save one with `epijax fit --out`.")
        if version > FIT_FORMAT:
            raise InputError(
                f"It has fit format {version}, and this epijax reads up to {FIT_FORMAT}. "
                "Upgrade epijax."
            )
        if not isinstance(content.get("summary"), dict):
            raise InputError(
                "This fit file is damaged: it has no summary. Restore it, or fit again."
            )
    return content


def _as_text(content: Mapping[str, Any]) -> str:
    """With "inf", "-inf" and "nan" for what JSON has no number for."""
    entries = jsonable({_KEY: FIT_FORMAT, **content}, not_finite=str).items()
    lines = (f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in entries)
    return "{\n" + ",\n".join(lines) + "\n}\n"


def write_fit_file(path: Path, content: Mapping[str, Any]) -> None:
    path.write_text(_as_text(content), "utf-8")


def write_posterior_file(
    path: Path, content: Mapping[str, Any], groups: Mapping[str, dict]
) -> None:
    """Each group's arrays have the axes (chain, draw), and then any of their own."""
    import h5netcdf

    whole = io.BytesIO()  # since HDF5 can crash on a full disk
    with h5netcdf.File(whole, "w") as file:
        file.attrs["epijax_format"], file.attrs[_POSTERIOR_KEY] = FIT_FORMAT, _as_text(content)
        for title, arrays in groups.items():
            group = file.create_group(title)
            group.attrs["inference_library"] = "epijax"
            for name, values in arrays.items():
                axes = ("chain", "draw", *(f"{name}_dim_{k}" for k in range(values.ndim - 2)))
                for axis, length in zip(axes, values.shape, strict=True):
                    if axis not in group.dimensions:
                        group.dimensions[axis] = length
                        group.create_variable(axis, (axis,), data=np.arange(length))
                flags = values.dtype == bool
                variable = group.create_variable(
                    name, axes, data=values.astype(np.int8) if flags else values
                )
                if flags:  # the convention by which xarray restores them
                    variable.attrs["dtype"] = "bool"
    path.write_bytes(whole.getvalue())


def _written(value: Any) -> Any:
    """A parameter as a scenario states it."""
    if not isinstance(value, AbstractSchedule):
        return value if isinstance(value, str) else np.asarray(value).tolist()
    table = {"base": _written(layers(value)[-1].base)}
    for layer in layers(value):
        parts = _PARTS.get(layer.kind, ("times", "values"))
        found = {part: getattr(layer, part) for part in parts}
        found = {part: _written(x) for part, x in found.items() if x is not None}
        table[layer.kind] = found["values"] if isinstance(layer, ByRegime) else found
    return table


def _can_be_written(value: Any) -> bool:
    """In a scenario X is added last, and no schedule is held."""
    inner = layers(value)[1:]
    return not any(isinstance(x, OU) for x in inner) and all(
        x.pinned is None for x in layers(value)
    )


def as_document(case: ModelInstance, source: Document | None, **top: Any) -> dict[str, Any] | None:
    """`case` as a scenario that needs no other file, or None if part of it is Python code.

    `source` is the scenario that it came from, if any.
    """
    model, initial, observe = case
    kinds = {kind: name for name, kind in MODELS.items()}
    if isinstance(model, CustomModel) and source is not None:
        name, stated = CUSTOM, model.parameters
    elif type(model) in kinds:
        arguments = list(inspect.signature(type(model).__init__).parameters)[1:]
        name = kinds[type(model)]
        stated = {
            key: getattr(model, key)
            for key in arguments
            if key not in ("demographic_noise", "regimes")
        }
    else:
        return None
    parts = [*stated.values(), *(part for o in observe for part in (o.of, o.distribution))]
    code = any(callable(part) and not isinstance(part, AbstractSchedule) for part in parts)
    if code or not all(map(_can_be_written, [*stated.values(), getattr(model, "clock", None)])):
        return None
    if (regimes := chain(model)) is not None:
        start = {} if regimes.initial is None else {"initial": regimes.initial}
        top = top | {"regimes": {"rates": _written(regimes.rates)} | start}
    kept = source.model_dump(mode="json", by_alias=True, exclude_unset=True) if source else {}
    reading = kept.get("observe") or [{}] * len(observe)
    return {key: kept[key] for key in ("structure", "simulate", "data", "fit") if key in kept} | {
        "format": FORMAT,
        "model": name,
        **{key: value for key, value in top.items() if value is not None},
        "demographic_noise": bool(getattr(model, "demographic_noise", False)),
        "parameters": {key: _written(value) for key, value in stated.items()},
        "initial": {key: _written(value) for key, value in initial.items()},
        "observe": [
            options
            | {"column": o.column, "of": o.of, "distribution": o.distribution}
            | {key: _written(value) for key, value in o.parameters.items()}
            for o, options in zip(observe, reading, strict=True)
        ],
    }
