"""How many paths go into a vector, and how many vectors into a chunk."""

import collections
import math
from collections.abc import Sequence

from epijax.solve.fused._foreign import vector_bytes
from epijax.solve.fused._graph import Level, Node, in_order

_CHUNK_BYTES = (
    16_384  # of a chunk's normals, and its state before and after a step: half of the nearest cache
)
_NARROWEST_CHUNK, _WIDEST_CHUNK = 32, 64  # paths: enough to draw for, and all that can overlap
_MOST_REGISTERS = 4  # to a vector: more of them hide latency, but crowd each other out
# In a step. Past this, more registers cost more to compile than they save.
_MOST_INSTRUCTIONS = 6000
# Roughly, the cycles until a result, and the instructions for it; for the rest, 4 and 1.
_SLOW = {
    "div": (13, 4),
    "sqrt": (18, 8),
    "exp": (55, 22),
    "expm1": (55, 22),
    "log": (70, 28),
    "stop": (0, 0),
    "loop": (800, 50),
}
_OVERLAP = 4.5  # instructions that should be ready in each cycle: half as many again as are run


def _registers(outputs: Sequence[Node], weight: int) -> int:
    """Enough that the step's longest chain of dependence leaves the processor something to do."""
    ready, instructions = collections.defaultdict(int), 1
    for node in in_order(outputs, lambda x: x.args if x.level == Level.VARYING else ()):
        if node.level == Level.VARYING:
            cycles, count = _SLOW.get(node.op, (4, 1))
            ready[node] = cycles + max((ready[x] for x in node.args), default=0)
            instructions += count
    wanted = min(
        _OVERLAP * max(ready.values(), default=0) / instructions,
        _MOST_REGISTERS,
        _MOST_INSTRUCTIONS / (weight * instructions),
    )
    return 2 ** int(math.log2(max(wanted, 1)))


def choose_lanes(
    outputs: Sequence[Node], size: int, weight: int, drawn: int
) -> tuple[int, int, int]:
    """The lanes of a vector, the paths of a chunk, and the bytes for each number of the state.

    Each path holds `drawn` bytes of normals at once.
    """
    itemsize, most = max(x.dtype.itemsize for x in outputs), 2 ** (size.bit_length() - 1)
    width = min(_registers(outputs, weight) * vector_bytes() // itemsize, most)
    room = max(_CHUNK_BYTES // (2 * itemsize * len(outputs) + drawn), _NARROWEST_CHUNK)
    return width, max(min(2 ** (room.bit_length() - 1), _WIDEST_CHUNK, most), width), itemsize
