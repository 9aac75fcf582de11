"""The library's one error, its warnings, and the wording that they share."""

import contextlib
import difflib
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path


class InputError(ValueError):
    """Something the caller gave cannot be used. The message names the cause and the remedy."""


class EpijaxWarning(UserWarning):
    """A result was computed, but needs care. The message says what to do."""


class Suggestion(UserWarning):
    """A result is right for its model, and another model may suit better. It is no `EpijaxWarning`, so
    a program that treats those as errors goes on."""


@contextlib.contextmanager
def error_context(place: object) -> Iterator[None]:
    """Put `place` in front of any complaint about input that does not open with it."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"Cannot read {place}:"):
            raise
        raise InputError(f"{place}: {error}") from None


def warn(message: str, kind: type[Warning] = EpijaxWarning) -> None:
    """Warn, pointing at the first caller outside the library."""
    import inspect

    package = str(Path(__file__).parents[1])
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


def listing(names: Iterable[object], most: int = 20) -> str:
    shown = [str(name) for name in names]
    extra = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + extra if shown else "none"


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    known = list(known)
    folded = {option.casefold(): option for option in known[:5000]}
    wanted = str(name)[:200].casefold()
    close = [option for option in folded if option.endswith("." + wanted)]
    close = close or difflib.get_close_matches(wanted, folded, n=1)
    hint = f" Did you mean {folded[close[0]]!r}?" if close else ""
    return InputError(
        f"Unknown {kind} {str(name)[:200]!r}.{hint} The choices are: {listing(known)}."
    )


def without_figures(message: str) -> str:
    return re.sub(r"(?<![\w\[])[-+−]?\d[\d,.]*(e[-+]?\d+)?", "", message)


def once_each(messages: Iterable[str]) -> list[str]:
    """Of messages that differ only in their figures, the first."""
    first: dict[str, str] = {}
    for message in messages:
        first.setdefault(without_figures(message), message)
    return list(first.values())
