"""Three ways to set the same mathematics: as plain text, as HTML and as LaTeX.

A line is a sequence of pieces. A plain `str` among them is prose.
"""

import abc
import itertools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from markupsafe import Markup, escape

from epijax.report._latex import latex, latex_name, latex_prose

_TOKEN = re.compile(
    r"\s*\*\*\s*(?P<power>\d+(?:\.\d+)?)(?![\w.]|\s*\*\*)|(?P<number>[\d.][\d._]*(?:[eE][+-]?\d+)?)"
    r"|(?P<function>\w+(?=\s*\())|(?P<name>\w+)|\s*(?P<times>\*\*?)\s*|(?P<other>.)",
    re.DOTALL,
)


_BEFORE_A_STOP = re.compile(r" (?=[,.;](?: |$))")


class Formula(NamedTuple):
    """In the language of a scenario's expressions."""

    text: str


class Sign(NamedTuple):
    text: str  # one of + − = ∘ Σ


class Differential(NamedTuple):
    letter: str
    subscript: str = ""


Piece = Formula | Sign | Differential | str
Line = tuple[Piece, ...]


def typeset(expression: str) -> Markup:
    """As plain HTML, which wraps on a phone as MathML does not."""

    def piece(token: re.Match) -> Markup:
        text = token[str(token.lastgroup)]
        if token.lastgroup == "power":
            return Markup("<sup>{}</sup>").format(text)
        if token.lastgroup == "name":
            return Markup("<var>{}</var>").format(text)
        return escape({"*": " · ", "**": "^", "-": "−", "∗": "*"}.get(text, text))

    return Markup().join(map(piece, _TOKEN.finditer(expression.strip())))


class AbstractNotation(abc.ABC):
    @abc.abstractmethod
    def piece(self, piece: Piece) -> str: ...

    @abc.abstractmethod
    def side(self, drift: list[Line], noise: list[Line]) -> str:
        """The right-hand side of an equation. Each term opens with its sign."""

    def term(self, line: Iterable[Piece]) -> str:
        return " ".join(map(self.piece, line))

    def sentence(self, line: Line) -> Any:
        return _BEFORE_A_STOP.sub("", self.term(line))

    def _terms(self, lines: list[Line], leading: bool) -> list[str]:
        """A `leading` plus is left out."""
        return [
            self.term(x[leading and not k and x[0] == Sign("+") :]) for k, x in enumerate(lines)
        ]


class Text(AbstractNotation):
    """Formulas stay as a scenario writes them."""

    def piece(self, piece: Piece) -> str:
        if isinstance(piece, Differential):
            return f"d{piece.letter}" + f"_{piece.subscript}" * bool(piece.subscript)
        return piece if isinstance(piece, str) else piece.text.replace("−", "-")

    def side(self, drift: list[Line], noise: list[Line]) -> str:
        parts = [f"[{' '.join(self._terms(drift, True))}] dt"] * bool(drift)
        return " ".join(parts + self._terms(noise, not drift)) or "0"


class Html(AbstractNotation):
    def piece(self, piece: Piece) -> str:
        if isinstance(piece, Differential):
            return Markup("d<var>{}</var>" + "<sub>{}</sub>" * bool(piece.subscript)).format(*piece)
        if isinstance(piece, Formula):
            return typeset(piece.text)
        return escape(piece if isinstance(piece, str) else piece.text)

    def side(self, drift: list[Line], noise: list[Line]) -> Markup:
        terms = " ".join(f"<span>{term}</span>" for term in self._terms(drift, True))
        parts = [f"[{terms}]&nbsp;d<var>t</var>"] * bool(drift)
        parts += [f'<span class="noise">{term}</span>' for term in self._terms(noise, not drift)]
        return Markup(" ".join(parts) or "0")

    def sentence(self, line: Line) -> Markup:
        return Markup(super().sentence(line))


class Latex(AbstractNotation):
    def piece(self, piece: Piece) -> str:
        if isinstance(piece, Differential):
            letter = r"\tilde N" if piece.letter == "Ñ" else latex_name(piece.letter)
            return r"\,\mathrm{d}" + (
                f"{{{letter}}}_{{{latex_name(piece.subscript)}}}" if piece.subscript else letter
            )
        if isinstance(piece, Sign):
            return {"−": "-", "∘": r"\circ", "Σ": r"\sum"}.get(piece.text, piece.text)
        return latex_prose(piece) if isinstance(piece, str) else latex(piece.text)

    def side(self, drift: list[Line], noise: list[Line]) -> str:
        parts = [rf"\left[{' '.join(self._terms(drift, True))}\right]\mathrm{{d}}t"] * bool(drift)
        return " ".join(parts + self._terms(noise, not drift)) or "0"

    def sentence(self, line: Line) -> str:
        runs = itertools.groupby(line, lambda piece: isinstance(piece, str))
        text = " ".join(self.term(run) if prose else f"${self.term(run)}$" for prose, run in runs)
        return _BEFORE_A_STOP.sub("", text.replace("$\\,", "$"))
