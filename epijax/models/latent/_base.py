"""What a random parameter provides. It is a layer on a `base`, as a schedule is."""

from typing import ClassVar

import equinox as eqx

from epijax.core._types import Vector
from epijax.models._schedules import AbstractSchedule


class AbstractRandomParameter(AbstractSchedule):
    """`_state` is the present value of the process behind it. A step sets that, and else it is None."""

    _state: eqx.AbstractVar[Vector | None]

    _random: ClassVar = True
    pinned: ClassVar = None
