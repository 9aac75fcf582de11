"""The table of flows and the equations, in plain HTML, which wraps on a phone as MathML does not."""

import re
from typing import NamedTuple

from markupsafe import Markup, escape

from epijax.models._structure import Edge, Structure
from epijax.report._formulas import Formula, Formulas

_TOKEN = re.compile(
    r"\s*\*\*\s*(?P<power>\d+(?:\.\d+)?)(?![\w.]|\s*\*\*)|(?P<number>[\d.][\d._]*(?:[eE][+-]?\d+)?)"
    r"|(?P<function>\w+(?=\s*\())|(?P<name>\w+)|\s*(?P<times>\*\*?)\s*|(?P<other>.)",
    re.DOTALL,
)
_PLAIN_PRODUCT = re.compile(r"[\w.\s*]+")
_INNERMOST = re.compile(r"\([^()]*\)")


class FlowRow(NamedTuple):
    edge: Edge
    flux: Markup


def typeset(expression: str) -> Markup:
    def piece(token: re.Match) -> Markup:
        text = token[str(token.lastgroup)]
        if token.lastgroup == "power":
            return Markup("<sup>{}</sup>").format(text)
        if token.lastgroup == "name":
            return Markup("<var>{}</var>").format(text)
        return escape({"*": " · ", "**": "^", "-": "−"}.get(text, text))

    return Markup().join(map(piece, _TOKEN.finditer(expression.strip())))


def _factor(expression: str) -> Markup:
    """In brackets, unless it can stand in a product without them."""
    outer, found = expression, 1
    while found:
        outer, found = _INNERMOST.subn("x", outer)
    return typeset(expression if _PLAIN_PRODUCT.fullmatch(outer) else f"({expression})")


def _flux(expression: str, formula: Formula, edge: Edge) -> Markup:
    source = Markup(" · <var>{}</var>").format(edge.source) if formula.per_head else ""
    return _factor(expression) + source


def flow_rows(structure: Structure, formulas: Formulas) -> list[FlowRow]:
    return [
        FlowRow(edge, _flux(formula.rate, formula, edge))
        for edge, formula in zip(structure.edges, formulas.flows, strict=True)
    ]


def _joined(terms: list[tuple[str, Markup]]) -> Markup:
    whole = Markup(" ").join(Markup("<span>{} {}</span>").format(*term) for term in terms)
    return Markup(str(whole).replace("<span>+ ", "<span>", 1)) if terms[0][0] == "+" else whole


def equations(structure: Structure, formulas: Formulas) -> dict[str, Markup]:
    """The right-hand side of each compartment's Itô equation."""
    sides = {}
    for name, size in structure.compartments:
        drift, noise = [], []
        for number, (edge, formula) in enumerate(
            zip(structure.edges, formulas.flows, strict=True), 1
        ):
            if name not in (edge.source, edge.target):
                continue
            sign, total = "+" if name == edge.target else "−", "Σ " * (edge.size > size)
            flux = _flux(formula.rate, formula, edge)
            drift.append((sign, total + flux))
            if formula.noise:
                term = Markup("{}{} d<var>W</var><sub>{}</sub>")
                noise.append(
                    (sign, term.format(total, _flux(formula.noise, formula, edge), number))
                )
            if structure.demographic:
                term = Markup("{}√({}) d<var>B</var><sub>{}</sub>")
                noise.append((sign, term.format(total, flux, number)))
        if name in formulas.noise:
            level = Markup(
                "(<var>{0}</var> − <var>{0}</var>*)"
                if structure.may_go_negative
                else "<var>{0}</var>"
            ).format(name)
            term = Markup("{} · {} d<var>W</var><sub>{}</sub>")
            noise.append(("+", term.format(_factor(formulas.noise[name]), level, name)))
        terms = [Markup("[{}]&nbsp;d<var>t</var>").format(_joined(drift))] if drift else []
        terms += [Markup('<span class="noise">{} {}</span>').format(*term) for term in noise]
        sides[name] = Markup(" ").join(terms) or Markup("0")
    return sides
