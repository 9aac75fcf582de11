"""School terms: a periodic schedule of two levels (Keeling, Rohani & Grenfell 2001).

With a the amplitude and p the share of the period that is term, the profile is

    1 + a (1 − p)/p  in term,    1 − a  outside it,

whose mean is 1.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.core._checks import as_array, check_values, shaped
from epijax.core._errors import InputError
from epijax.core._tracing import concrete_or_none
from epijax.models._schedules import AbstractPeriodic, as_base, check_amplitude, fixed_period
from epijax.models._state import Time
from epijax.models._support import Support

_MOST_SPANS = 400  # one for each day of a year
_KNOTS = 1024  # that a mesh is given, which finds any later ones by halving


class Terms(AbstractPeriodic):
    """`base`, raised within `spans` and lowered by the share `amplitude` outside them, in every `period`.

    `spans` are the (start, end) of each term in one period. The mean stays `base`, unless `share` states
    another part of the period as term than the spans make, as some papers do.
    """

    amplitude: Float[Array, ""]
    spans: tuple[tuple[float, float], ...] = eqx.field(static=True)
    period: float = eqx.field(static=True)
    share: float = eqx.field(static=True)
    base: Any
    pinned: Float[Array, ""] | None

    kind: ClassVar = "terms"
    knobs: ClassVar = ("amplitude",)

    def __init__(
        self, amplitude: Any, period: float, spans: Any, base: Any = 1.0, share: float | None = None
    ) -> None:
        self.period, times = (
            fixed_period(self.kind, period),
            concrete_or_none(as_array("terms.spans", spans)),
        )
        if times is None or times.shape[1:] != (2,) or len(times) > _MOST_SPANS:
            raise InputError(
                f"terms.spans must be 1 to {_MOST_SPANS} fixed pairs, such as [[7, 100], [115, 199]]."
            )
        check_values("terms.spans", times, signed=True)
        if np.any(np.diff(times.ravel()) <= 0) or np.ptp(times) >= self.period:
            raise InputError(
                f"terms.spans must increase without touching, and cover less than one period of "
                f"{self.period:g}, but are {times.tolist()!s:.200}. Give them in the scenario's unit of time."
            )
        self.spans = tuple((start, end) for start, end in times.tolist())
        self.share = self._true_share if share is None else float(shaped("terms.share", share, ()))
        if not 0 < self.share < 1:
            raise InputError(f"terms.share is {share}, but it must lie between 0 and 1.")
        self.amplitude = shaped("terms.amplitude", amplitude, ())
        self.base, self.pinned = as_base(base), None

    @property
    def _true_share(self) -> float:
        return float(np.diff(self.spans).sum() / self.period)

    def _edges(self, periods: int) -> np.ndarray:
        """Starts and ends in turn, from the first start."""
        return np.add.outer(
            self.period * np.arange(periods), np.ravel(self.spans) - self.spans[0][0]
        ).ravel()

    def _supports(self) -> dict[str, Support]:
        return {"amplitude": Support(True, high=1)}

    def _knots(self, start: Time) -> Array:
        first = start - (start - self.spans[0][0]) % self.period
        return first + jnp.asarray(self._edges(_KNOTS // (2 * len(self.spans)) + 1))

    def _gaps(self) -> Array:
        return jnp.diff(jnp.asarray(self._edges(2)))

    def _profile(self, t: Time, h: Time | None) -> Array:
        phase = jnp.asarray((t - self.spans[0][0]) % self.period)
        edges = jnp.asarray(self._edges(2), phase.dtype)
        # As for steps, the exact mean over a step lets a change fall within it.
        after = phase >= edges if h is None else jnp.clip((phase - edges) / h + 1, 0, 1)
        term = jnp.sum(after[::2].astype(phase.dtype) - after[1::2])
        term = term if h is None else jnp.where(h > self.period, self._true_share, term)
        return 1 + self.amplitude * (term / self.share - 1)

    def _check_profile(self, name: str, signed: bool) -> None:
        check_amplitude(name, self.amplitude)
