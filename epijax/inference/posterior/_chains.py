"""Tuning chains, and running them until they are long enough. The rules are our own.

They start two standard deviations about the mode. In windows of doubling length the covariance is taken
from all chains together, as in Stan's warm-up, until it stops changing. The draws that follow are doubled
in number, and thinned, until R-hat and the effective sizes pass or a limit is reached.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from epijax.core._errors import InputError
from epijax.core._tracing import float_type
from epijax.inference.mle._objective import Objective
from epijax.inference.parameters._space import Point
from epijax.inference.posterior._convergence import (
    LEAST_EFFECTIVE,
    MOST_RHAT,
    least_effective,
    mixing,
)
from epijax.inference.posterior._kernels import (
    STRETCH,
    Chain,
    Settings,
    first_tuning,
    marginal_stretches,
    no_u_turn_stretches,
)
from epijax.runtime._devices import on_cpu
from epijax.runtime._parallel_map import batch_size
from epijax.solve.random._threefry import fold_in

Rows = dict[str, np.ndarray]  # each with the axes (chains, draws, ...)

_DISPERSION, _TRIES = 2.0, 8  # standard deviations, which are halved so often for a finite start
_FAR_BELOW = 20  # the mode's log-density, for each coordinate: a start that low is drawn again
_WINDOWS = (2, 4, 8, 8, 8, 8, 8, 8)  # in stretches
_STEADY = 1.5  # a factor on a standard deviation, within which a window has changed nothing
_PRIOR_DRAWS = 5  # for each coordinate, that the last covariance counts as
_FEW_MOVES, _SHRINKING = 0.02, 4  # a rate of acceptance, and what it does to the steps
_TARGETS = 0.8, 0.95  # of acceptance, and after divergences
_TUNING = 3  # stretches for the step alone
_THINNING = 3  # of a random walk, for each coordinate
_MOST_DOUBLINGS = {True: 4, False: 2}  # of a random walk, and of NUTS
_AIM = {True: 0.5, False: 0.25}  # the share of the draws that are to be effective, likewise


@dataclasses.dataclass
class Chains:
    objective: Objective
    factor: np.ndarray
    state: Chain
    say: Callable[[str], None]
    target: float = _TARGETS[0]
    stretches: Iterator[int] = dataclasses.field(default_factory=lambda: itertools.count(2**20))

    @staticmethod
    def about(
        objective: Objective, mode: Point, factor: np.ndarray, count: int, rng: np.random.Generator,
        say: Callable[[str], None],
    ) -> "Chains":  # fmt: skip
        def evaluated(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return (
                (objective.values(points), 0 * points)
                if objective.random
                else objective.value_and_grad(points)
            )

        steps = _DISPERSION * rng.standard_normal((count, len(mode))) @ factor.T
        least = evaluated(np.tile(mode, (count, 1)))[0].max() - _FAR_BELOW * len(mode)
        for tries in range(_TRIES, -1, -1):
            values, gradients = evaluated(mode + steps)
            if (sound := np.isfinite(values + gradients.sum(1)) & (values > least)).all():
                break
            steps[~sound] *= 0.5 * (tries > 1)
        if not np.isfinite(values + gradients.sum(1)).all():  # pyright: ignore[reportPossiblyUnboundVariable]
            raise InputError(
                "No point was found at which the posterior is above 0, so no chain can start. `epijax "
                "likelihood` shows which data the model cannot give."
            )
        parts = mode + steps, values, gradients  # pyright: ignore[reportPossiblyUnboundVariable]
        dtype = float_type(objective.problem.cases[0].model)
        fields: Any = *(x.astype(dtype) for x in parts), None, np.arange(count, dtype=np.uint32)
        state = Chain(*fields)
        chains = Chains(objective, factor, state, say)
        chains._retune(np.full(count, 0.5))
        return chains

    @property
    def _thinning(self) -> int:
        return _THINNING * len(self.factor) if self.objective.random else 1

    def _retune(self, steps: np.ndarray) -> None:
        dtype = self.state.position.dtype
        tuning = jax.tree.map(
            lambda *x: np.array(x), *(first_tuning(step) for step in steps.astype(dtype))
        )
        self.state = self.state._replace(tuning=jax.tree.map(lambda x: x.astype(dtype), tuning))

    def advance(
        self, stretches: int, stage: str, adapting: bool = False, thinning: int = 0
    ) -> Rows:
        objective, dtype, count = self.objective, self.state.position.dtype, len(self.state.number)
        density = objective.density.for_values() if objective.random else objective.density
        job = marginal_stretches if objective.random else no_u_turn_stretches
        size, parts = 1 if on_cpu() else batch_size(objective.likelihoods[0].particles, count), []
        numbers = (
            np.asarray(thinning or self._thinning, np.int32),
            np.asarray(self.target, dtype),
            np.asarray(adapting),
        )
        for done in range(stretches):
            self.say(f"{stage}, {done / stretches:.0%}")
            key = fold_in(objective.key, next(self.stretches))
            settings = Settings(density, self.factor.astype(dtype), key, *numbers)  # pyright: ignore[reportArgumentType]
            self.state, rows = job(settings, self.state, size)
            parts.append(rows)
        return jax.tree.map(lambda *x: np.concatenate(x, 1).astype(float), *parts)

    def _learn(self, rows: Rows) -> bool:
        """Take the covariance from a window, and tell whether it was steady."""
        if self.objective.random and rows["acceptance_rate"].mean() < _FEW_MOVES:
            self.factor = self.factor / _SHRINKING
            return False
        # Within chains, so that one which is still on its way does not stretch it.
        late = rows["position"][:, rows["position"].shape[1] // 4 :]
        z = np.linalg.solve(
            self.factor, (late - late.mean(1, keepdims=True)).reshape(-1, len(self.factor)).T
        )
        weight = _PRIOR_DRAWS * len(z)
        values, axes = np.linalg.eigh((z @ z.T + weight * np.eye(len(z))) / (z.shape[1] + weight))
        self.factor = self.factor @ axes * np.sqrt(values)
        return bool(np.abs(np.log(values)).max() < 2 * np.log(_STEADY))

    def warm_up(self) -> None:
        for number, stretches in enumerate(_WINDOWS):
            rows = self.advance(stretches, f"warming up ({number + 1})", True)
            steady = self._learn(rows)
            self._retune(np.exp(self.state.tuning.log_step_size_avg))
            if steady and number >= 1 + self.objective.random:
                break
        if self.objective.random:
            return
        self.advance(_TUNING, "tuning the step", True)
        if self.advance(_TUNING, "tuning the step", False)["diverging"].any():
            self.target = _TARGETS[1]
            self._retune(np.exp(self.state.tuning.log_step_size_avg) / 2)
            self.advance(2 * _TUNING, "tuning the step", True)

    def sample(self, draws: int) -> Rows:
        stretches, thinning = -(-draws // STRETCH), self._thinning
        rows = self.advance(stretches, "sampling", False)
        aim = max(LEAST_EFFECTIVE, _AIM[self.objective.random] * draws * len(self.state.number))
        for doubling in range(_MOST_DOUBLINGS[self.objective.random]):
            found = mixing(rows["position"])
            if np.all(found["r_hat"] <= MOST_RHAT) and least_effective(found).min() >= aim:
                break
            more = self.advance(stretches, f"sampling further ({doubling + 1})", False, thinning)
            both = {name: np.concatenate([x, more[name]], 1) for name, x in rows.items()}
            rows = {name: (x[:, ::2] + x[:, 1::2]) / 2 for name, x in both.items()}
            rows, thinning = (
                rows | {name: both[name][:, 1::2] for name in ("position", "lp")},
                2 * thinning,
            )
        return {name: x[:, -draws:] for name, x in rows.items()}
