"""Writing a simulation, or another dataset, as NetCDF or tidy CSV."""

import contextlib
import importlib.metadata
import io
import json
import platform
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from epijax import __version__
from epijax.core._calendar import Calendar
from epijax.core._errors import InputError
from epijax.io._files import atomic, check_suffix
from epijax.io._output import RESULT_FORMAT, append_csv, jsonable
from epijax.io._scenario import Scenario
from epijax.models._knobs import parameters
from epijax.runtime._memory import size_text
from epijax.solve._simulation import STATISTICS, Simulation, tidy

# xarray decodes dates as 64-bit nanoseconds, and cannot open a file with one beyond their range.
_DECODED = np.datetime64("1678-01-01"), np.datetime64("2262-01-01")


def versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "equinox", "diffrax")}
    return {"epijax": __version__, **libraries, "python": platform.python_version()}


def provenance(scenario: Scenario, seed: int) -> dict[str, Any]:
    """What is needed to make a result again. `parameters` and `initial` are those really used."""
    return {
        "epijax_format": RESULT_FORMAT,
        "scenario": scenario._text,
        "parameters": json.dumps(jsonable(parameters(scenario.model))),
        "initial": json.dumps(jsonable(scenario.initial)),
        "seed": seed,
        "versions": json.dumps(versions()),
    }


def _dates(scenario: Scenario, times: np.ndarray) -> tuple[str, np.ndarray, dict[str, str]] | None:
    """A coordinate along `time` by the CF conventions, or of ISO 8601 text beyond `_DECODED`."""
    # Through text, so that float32's 1000.1 days is not two seconds short.
    exact = times.astype(str).astype(float) if times.itemsize < 8 else times
    dates = Calendar(scenario.start, scenario.time_unit).dates(exact)
    if dates is None:
        return None
    if dates[0] < _DECODED[0] or dates[-1] >= _DECODED[1]:
        return "time", np.datetime_as_string(dates, "s"), {"long_name": "date (ISO 8601)"}
    # Counted from 1970, since xarray's differences span only half of that range.
    seconds = dates.astype("datetime64[s]").astype(np.int64)
    units = {"units": "seconds since 1970-01-01 00:00:00", "calendar": "proleptic_gregorian"}
    return "time", seconds, {"standard_name": "time", "long_name": "date", **units}


class _Shield(io.FileIO):
    """A file that keeps a failed write from HDF5, which can crash on one, to be raised later."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while left:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return size or 0


@contextlib.contextmanager
def _netcdf(path: Path) -> Iterator[Any]:
    import h5netcdf

    with _Shield(path, "r+") as shield:
        try:
            with h5netcdf.File(shield, "a") as file:
                yield file
        finally:
            if shield.error:
                raise shield.error


class SimulationWriter:
    """Writes a run piece by piece, or its summary in one piece."""

    def __init__(self, path: Path, suffix: str, scenario: Scenario, seed: int, paths: int) -> None:
        self._path, self._suffix, self._paths = path, suffix, paths
        self._scenario, self._seed = scenario, seed

    def size(self, sizes: Mapping[str, int], times: np.ndarray, keep: str, levels: int) -> float:
        """About how many bytes the file will take, given the number of groups in each series."""
        times = times[-1:] if keep == "final" else times
        cells, summary = len(times) * sum(sizes.values()), keep == "summary"
        rows, columns = (1, len(STATISTICS) + 3 * levels) if summary else (self._paths, 1)
        if self._suffix == ".nc":
            dates = 0 if self._scenario.start is None else 8 * len(times)
            return (cells * columns * times.itemsize + 9) * rows + times.nbytes + dates
        sample = times[:: len(times) // 997 + 1]
        labels = (list(sizes), sample, self._scenario.groups or range(max(sizes.values())))
        line = sum(np.mean([len(str(x).encode()) + 1 for x in column]) for column in labels)
        line += len("1\n" if summary else f"{self._paths - 1},False,1\n")
        return float(cells * rows * (line + columns * (19 if times.itemsize == 8 else 10)))

    def check_room(self, size: float, keep: str) -> None:
        free = shutil.disk_usage(self._path.parent).free
        if size <= free:
            return
        remedies = ["--keep summary or --keep final"] if keep == "paths" else []
        remedies += ["a .nc file"] if self._suffix == ".csv" else []
        remedies += {"final": ["fewer --paths"]}.get(keep, ["a longer --every"])
        raise InputError(
            f"The output would take about {size_text(size)}, and its disk has {size_text(free)} "
            f"free. Use {', '.join(remedies)}, or another disk."
        )

    def __call__(self, first: int, piece: Simulation) -> None:
        data = piece.to_xarray(self._scenario.groups)
        if "path" in data.dims:
            data = data.assign_coords(path=data["path"] + first)
        if self._suffix == ".csv":
            with self._path.open("a", encoding="utf-8", newline="") as file:
                append_csv(tidy(data), file)
            return
        along = [str(name) for name, x in data.variables.items() if "path" in x.dims]
        if first == 0:
            data["time"].attrs["unit"] = self._scenario.time_unit or ""
            if dates := _dates(self._scenario, data["time"].values):
                data = data.assign_coords({"date_" if "date" in data else "date": dates})
            data.attrs |= provenance(self._scenario, self._seed)
            head: Any = io.BytesIO()
            data.drop_vars(along).to_netcdf(head, engine="h5netcdf")
            self._path.write_bytes(head.getvalue())
        with _netcdf(self._path) as file:
            if first == 0 and along:
                file.dimensions["path"] = self._paths
            for name in along:
                values = np.asarray(data[name], np.int8 if name == "failed" else None)
                if first == 0:
                    variable = file.create_variable(name, data[name].dims, values.dtype)
                    # The conventions by which xarray restores a flag, and makes it a coordinate.
                    if name == "failed":
                        variable.attrs["dtype"] = "bool"
                    elif name != "path":
                        others = (str(c) for c in data[name].coords if c not in data.dims)
                        variable.attrs["coordinates"] = " ".join(others)
                file.variables[name][first : first + len(values)] = values

    def close(self, whole: Simulation) -> None:
        if self._suffix == ".nc":
            with _netcdf(self._path) as file:
                file.attrs["paths"], file.attrs["failed_paths"] = whole.paths, whole.failed_paths


@contextlib.contextmanager
def simulation_writer(
    path: Path, scenario: Scenario, seed: int, paths: int
) -> Iterator[SimulationWriter]:
    suffix = check_suffix(path, (".nc", ".csv"))
    with atomic(path) as scratch:
        yield SimulationWriter(scratch, suffix, scenario, seed, paths)


@contextlib.contextmanager
def dataset_file(
    path: Path, scenario: Scenario, seed: int
) -> Iterator[Callable[[Any, Callable], None]]:
    """Yields a function that saves a dataset, given how to make a table of it. `path` is checked first."""
    suffix = check_suffix(path, (".nc", ".csv"))
    with atomic(path) as scratch:

        def save(data: Any, table: Callable) -> None:
            if suffix == ".csv":
                with scratch.open("w", encoding="utf-8", newline="") as file:
                    return append_csv(table(data), file)
            # By way of memory, since HDF5 can crash on a full disk.
            whole: Any = io.BytesIO()
            data.assign_attrs(provenance(scenario, seed)).to_netcdf(whole, engine="h5netcdf")
            scratch.write_bytes(whole.getvalue())

        yield save
