"""A stationary distribution as a dataset, and as a tidy table."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from epijax.core._estimates import Estimate
from epijax.solve.statistics._quantiles import check_levels

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_MOST_PAIRED = 6  # compartments, of whose totals each pair gets a density
_MOST_DENSITIES = 200  # entries
_PAIR_BINS = 24


def _joined(law: Any, figure: Any) -> Estimate:
    """`figure` of each compartment's name, along a last axis of entries."""
    parts = zip(*(figure(name) for name in law.compartments), strict=True)
    return Estimate(*(np.concatenate(x, -1) for x in parts))


def _densities(law: Any, sizes: dict[str, int]) -> dict[str, tuple]:
    found: dict[str, tuple] = {}
    if sum(sizes.values()) <= _MOST_DENSITIES:
        each = [law.density(f"{name}[{k}]") for name, size in sizes.items() for k in range(size)]
        found["density"] = (
            ("entry", "bin"),
            Estimate(*(np.array([d[k] for d in each]) for k in (1, 2))),
        )
        found["density_edges"] = ("entry", "edge"), np.array([d.edges[0] for d in each])
    pairs = list(itertools.combinations(list(sizes)[:_MOST_PAIRED], 2))
    if pairs:
        each = [law.density(f"sum({a})", f"sum({b})", bins=_PAIR_BINS) for a, b in pairs]
        values = Estimate(*(np.array([d[k] for d in each]) for k in (1, 2)))
        found["pair_density"] = ("pair", "first_bin", "second_bin"), values
        found["pair_edges"] = ("pair", "side", "pair_edge"), np.array([d.edges for d in each])
        found["pair_compartments"] = ("pair", "side"), np.array(pairs)
    return found


def dataset(
    law: Any, sizes: dict[str, int], covariances: tuple, groups: Any, quantiles: Any
) -> "xr.Dataset":
    import xarray as xr

    levels = list(check_levels(quantiles))
    figures = {
        "mean": (("entry",), lambda law: _joined(law, law.mean)),
        "sd": (("entry",), lambda law: _joined(law, law.sd)),
        "quantile": (
            ("level", "entry"),
            lambda law: _joined(law, lambda n: law.quantile(n, levels)),
        ),
    }
    if not levels:
        del figures["quantile"]
    found: dict[str, tuple] = {name: (dims, of(law)) for name, (dims, of) in figures.items()}
    found["variance"] = ("entry",), _joined(law, law.variance)
    found["covariance"] = ("entry", "other"), covariances[0]
    found["tail_index"] = ("entry",), _joined(law, law.tail_index)
    found["mean_by_start"] = ("start", "entry"), _joined(law, law.by_start)
    if covariances[1] is not None:
        mean, sd = _joined(law, lambda name: law.gaussian(name)[:2])
        found |= {"gaussian_mean": (("entry",), mean), "gaussian_sd": (("entry",), sd)}
        found["gaussian_covariance"] = ("entry", "other"), covariances[1]
    if phases := [law.at_phase(k) for k in range(len(law.phases))]:
        for name, (dims, of) in figures.items():
            found[f"{name}_by_phase"] = (
                ("phase", *dims),
                Estimate(*np.stack([of(x) for x in phases], 1)),
            )
    variables = {}
    for name, (dims, x) in (found | _densities(law, sizes)).items():
        parts = (
            zip((name, f"{name}_stderr"), x, strict=True)
            if isinstance(x, Estimate)
            else [(name, x)]
        )
        variables |= {label: (dims, np.asarray(values)) for label, values in parts}

    places = [(name, k, size) for name, size in sizes.items() for k in range(size)]
    labels = [str(groups[k] if groups and len(groups) == size else k) for _, k, size in places]
    entries = [name if size == 1 else f"{name}[{k}]" for name, k, size in places]
    coordinates = {
        "entry": entries, "other": entries, "start": list(law.starts),
        "compartment": ("entry", [name for name, *_ in places]), "group": ("entry", labels),
    }  # fmt: skip
    coordinates |= {"level": levels} if levels else {}
    coordinates |= {"phase": law.phases} if phases else {}
    facts = {n: getattr(law, n) for n in ("paths", "failed_paths", "dt", "burn_in", "duration")}
    flags = {n: int(bool(getattr(law, n))) for n in ("settled", "dies_out")}
    return xr.Dataset(variables, coordinates, facts | flags | {"notes": "\n".join(law.notes)})


def with_shares(data: "xr.Dataset", above: list[dict], bounds: dict[str, dict]) -> "xr.Dataset":
    """With shares of time above levels along `above`, and the theorems' distances along `theorem`."""
    rows = [
        (share["of"] if len(share["value"]) == 1 else f"{share['of']}[{k}]", share["level"], *pair)
        for share in above
        for k, pair in enumerate(zip(share["value"], share["stderr"], strict=True))
    ]
    names = "above_of", "above_level", "share_above", "share_above_stderr"
    more = {
        name: ("above", list(x)) for name, x in zip(names, zip(*rows, strict=True), strict=False)
    }
    if bounds:
        parts = {"distance": "value", "distance_stderr": "stderr", "distance_bound": "bound"}
        more |= {
            name: ("theorem", [x[part] for x in bounds.values()]) for name, part in parts.items()
        }
        data = data.assign_coords(theorem=list(bounds))
    return data.assign(more)


def table(data: "xr.Dataset") -> "pd.DataFrame":
    import pandas as pd

    parts = []
    for name in (str(name) for name, x in data.items() if "entry" in x.dims):
        if name.endswith(("_stderr", "_edges")):
            continue
        own = data[name].to_dataset(name="value")
        if f"{name}_stderr" in data:
            own["stderr"] = data[f"{name}_stderr"]
        if name == "density":
            edges = data["density_edges"].values
            own["low"], own["high"] = (
                (("entry", "bin"), edges[:, :-1]),
                (("entry", "bin"), edges[:, 1:]),
            )
        parts.append(own.to_dataframe().reset_index().assign(statistic=name))
    labels = {
        "above": {"compartment": "above_of", "level": "above_level"},
        "theorem": {"other": "theorem"},
    }
    for name in (name for name in ("share_above", "distance", "distance_bound") if name in data):
        columns = labels[str(data[name].dims[0])] | {"value": name, "stderr": f"{name}_stderr"}
        parts.append(
            pd.DataFrame({k: data[v].values for k, v in columns.items() if v in data}).assign(
                statistic=name
            )
        )
    whole = pd.concat(parts, ignore_index=True)
    order = [
        "statistic",
        "compartment",
        "group",
        "other",
        "level",
        "low",
        "high",
        "phase",
        "start",
        "value",
        "stderr",
    ]
    return whole[[name for name in order if name in whole]].assign(
        settled=bool(data.attrs["settled"])
    )
