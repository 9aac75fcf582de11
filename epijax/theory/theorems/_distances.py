"""The theorems that bound a long-run mean distance from an equilibrium, and those distances."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epijax.models._model import AbstractModel
from epijax.theory._equilibria import equilibria
from epijax.theory.theorems._theorem import Theorem
from epijax.theory.theorems._theorems import theorems

States = dict[str, np.ndarray]  # each with the axes (samples, groups)

_IDS = ("lin-jiang:7", "yang-mao:6.1", "jiang-et-al:2.3", "jiang-et-al:2.4", "jiang-et-al:2.5")


class Distance(NamedTuple):
    of: Callable[[States], np.ndarray]
    bound: float
    text: str


def _distance(theorem: Theorem, free: dict, endemic: dict) -> Distance:
    if theorem.id == "jiang-et-al:2.4":
        level = np.asarray(endemic["S"])
        return Distance(
            lambda y: ((y["S"] - level) ** 2 / y["S"])[:, 0], float(theorem.value), "(S − S*)²/S"
        )
    centre, kind = (
        (free, "disease-free") if theorem.id == "jiang-et-al:2.3" else (endemic, "endemic")
    )
    weights = {n[-1].upper(): x for n, x in theorem.details.items() if n.startswith("weight_")}

    def squares(y: States) -> np.ndarray:
        terms = [np.asarray(w) * (y[n] - np.asarray(centre[n])) ** 2 for n, w in weights.items()]
        return np.concatenate(terms, 1).sum(1)

    # Lin & Jiang's value is a margin. Their bound δ is the left side of its condition.
    bound = theorem.conditions[0].left if theorem.id == "lin-jiang:7" else theorem.value
    return Distance(
        squares, float(bound), f"the weighted squared distance from the {kind} equilibrium"
    )


def distances(model: AbstractModel) -> dict[str, Distance]:
    """For each such theorem that applies to the model."""
    applying = [
        t for t in theorems(model).values() if t.id in _IDS and t.applies and t.value == t.value
    ]
    if not applying:
        return {}
    found = equilibria(model)
    return {t.id: _distance(t, found.disease_free, found.endemic or {}) for t in applying}
