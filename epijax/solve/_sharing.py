"""Dealing pieces of work to cores and to other processes, and keeping them in a checkpoint."""

import contextlib
import contextvars
import functools
import io
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from epijax._errors import InputError
from epijax.solve._devices import in_parallel, workers
from epijax.solve._journal import Journal
from epijax.solve._packing import fingerprint, pack, unpack
from epijax.solve._rounding import with_rounding, without_rounding
from epijax.solve._team import Team

R = TypeVar("R")

_ROUND_BYTES = 2**26  # that all processes together send in one round
_ROUND_TURNS = 16  # of each core
_DRAFT_SECONDS = 5.0

_journal: contextvars.ContextVar[Journal | None] = contextvars.ContextVar("journal", default=None)
_team: contextvars.ContextVar[Team | None] = contextvars.ContextVar("team", default=None)


@contextlib.contextmanager
def _holding(variable: contextvars.ContextVar, value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def checkpoint(path: str | os.PathLike[str]) -> Iterator[None]:
    """Within this block, simulations, sweeps and fits keep their progress in the file `path`.

    After an interruption, run the same code again: it resumes, and gives the same result. The file
    is deleted when the block ends well, so save results inside it. Work under `jit` is not kept.
    """
    if _journal.get() is not None:
        raise InputError("One checkpoint cannot be opened within another. Use the outer alone.")
    journal, finished = Journal(Path(path)), False
    try:
        with _holding(_journal, journal):
            yield
        finished = True
    finally:
        journal.close(finished)


def as_team(team: Team | None) -> contextlib.AbstractContextManager[None]:
    return _holding(_team, team)


def lanes() -> int:
    """The number of cores or devices to cut work for. A resumed run keeps its own."""
    journal, team = _journal.get(), _team.get()
    return team.lanes if team else (journal and journal.lanes) or workers()


def claim(inputs: Any) -> None:
    """Refuse a checkpoint that began with other inputs."""
    journal = _journal.get()
    if journal is not None and not journal.claimed:
        journal.claim(fingerprint(inputs), lanes())


def _count_arrays(data: bytes) -> int:
    buffer, count = io.BytesIO(data), 0
    while buffer.tell() < len(data):
        np.load(buffer, allow_pickle=False)
        count += 1
    return count


class Draft:
    """Where a long piece keeps its state while it is unfinished."""

    def __init__(self, journal: Journal | None = None, name: bytes = b"") -> None:
        self._journal, self.name = journal, name + b"draft"
        self._due = time.monotonic() + _DRAFT_SECONDS

    def load(self, start: R) -> R:
        """What was saved last, or else `start`."""
        data = self._journal and self._journal.get(self.name)
        if not data:
            return start
        if _count_arrays(data) < len(jax.tree.leaves(start)):  # it need not hold rounding errors
            return with_rounding(unpack(data, without_rounding(start)), start)
        return unpack(data, start)

    def save(self, state: PyTree) -> None:
        if self._journal is not None and (now := time.monotonic()) >= self._due:
            self._journal.put(self.name, pack(state), self.name)
            self._due = now + max(_DRAFT_SECONDS, 20 * (time.monotonic() - now))


def distribute(
    task: Callable[[int, Draft], R],
    count: int,
    inputs: Any,
    like: Callable[[], R],
    spread: Callable[[Callable[[int], R], Sequence[int]], Iterator[R]] = in_parallel,
) -> Iterator[R]:
    """`task` of each number below `count`, in order.

    `inputs` are all that the results depend on, and `like()` has one's structure and shapes.
    `spread` maps over the pieces that fall to this process.
    """
    journal, team = _journal.get(), _team.get()
    if journal is None and team is None:
        return spread(lambda number: task(number, Draft()), range(count))
    claim(inputs)
    name, like = fingerprint((inputs, count)), functools.cache(like)

    def kept(number: int) -> R:
        own = name + number.to_bytes(8)
        if data := journal and journal.get(own):
            return unpack(data, like())
        result = task(number, draft := Draft(journal, own))
        if journal is not None:
            journal.put(own, pack(result), draft.name)
        return result

    if team is None:
        return spread(kept, range(count))
    size = sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(like()))
    turns = min(max(_ROUND_BYTES // (team.lanes * size), 1), _ROUND_TURNS)
    return _in_rounds(
        team, name, count, turns * team.lanes, lambda mine: spread(kept, mine), like()
    )


def _in_rounds(
    team: Team, name: bytes, count: int, length: int, work: Callable[[range], Iterator[R]], like: R
) -> Iterator[R]:
    for first in range(0, count, length):
        numbers = range(first, min(first + length, count))
        mine = numbers[team.rank :: team.size]

        def alone(mine: range = mine) -> list[bytes]:
            with as_team(None):
                return [pack(result) for result in work(mine)]

        pieces = team.exchange(name, alone)
        for place in range(len(numbers)):
            yield unpack(pieces[place % team.size][place // team.size], like)


def one_by_one(task: Callable[[int], R], count: int, inputs: Any, like: R) -> list[R]:
    """For long tasks that each distribute work of their own.

    Processes take whole tasks if there are enough for all. Otherwise they share each one's work.
    """
    claim(inputs)
    team = _team.get()
    if team is None or count < team.size:
        return [task(number) for number in range(count)]
    return list(
        _in_rounds(team, fingerprint(inputs), count, count, lambda mine: map(task, mine), like)
    )
