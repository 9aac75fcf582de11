"""Where the boxes and arrows of a flow diagram go. The template draws them.

Compartments stand in one column, which suits a phone as well as a page. A flow to the next box runs
straight down, other flows between boxes loop on the left, and the outside world is on the right.
Pulses are drawn as flows are, and are numbered after them.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from epijax.models._flows import Edge
from epijax.models._structure import Structure

_WIDTH, _GAP, _PORT, _LANE, _STUB, _MARGIN = 104, 52, 24, 26, 56, 14
_LETTER, _BOLD_LETTER = 7.5, 10  # generous widths, since the reader's font is not known
_LONGEST_FLOW, _LONGEST_BOX = 18, 16


class Box(NamedTuple):
    name: str
    label: str
    detail: str
    x: float
    y: float
    width: float
    height: float
    infected: bool
    noisy: bool


class Arrow(NamedTuple):
    number: int
    edge: Edge
    path: str
    badge: tuple[float, float]
    label: str
    label_x: float
    noisy: bool
    pulse: bool


class Diagram(NamedTuple):
    width: float
    height: float
    boxes: list[Box]
    arrows: list[Arrow]


def _short(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def _routes(structure: Structure, edges: list[Edge]) -> tuple[set[int], dict[int, int]]:
    """The flows that run straight down, and a lane for each that loops, short ones innermost."""
    order = {name: row for row, name in enumerate(structure.sizes)}
    straight, spans = {}, {}
    for number, edge in enumerate(edges):
        if edge.source and edge.target:
            start, end = order[edge.source], order[edge.target]
            if end == start + 1 and start not in straight:
                straight[start] = number
            else:
                spans[number] = range(min(start, end), max(start, end) + 1)
    lanes: dict[int, int] = {}
    for number in sorted(spans, key=lambda number: len(spans[number])):
        taken = {lane for other, lane in lanes.items() if set(spans[other]) & set(spans[number])}
        lanes[number] = min(set(range(1, len(taken) + 2)) - taken)
    return set(straight.values()), lanes


def diagram(
    structure: Structure, marks: Mapping[str, list[str]], noisy_flows: Collection[int]
) -> Diagram:
    """`marks` name the noise on each compartment that has any."""
    edges = [*structure.edges, *(pulse.edge for pulse in structure.pulses)]
    straight, lanes = _routes(structure, edges)
    left = _MARGIN + _LANE * max(lanes.values(), default=0)
    letters = min(max(map(len, structure.sizes)), _LONGEST_BOX)
    details = {
        name: ", ".join([f"{size} groups"] * (size > 1) + marks.get(name, []))
        for name, size in structure.compartments
    }
    box_width = max(
        _WIDTH, _BOLD_LETTER * letters + _MARGIN, _LETTER * max(map(len, details.values()))
    )
    right, middle = left + box_width, left + box_width / 2
    boxes: dict[str, Box] = {}
    ports: dict[tuple[int, str | None], float] = {}
    top = _MARGIN
    for name, detail in details.items():
        own = [k for k, edge in enumerate(edges) if name in (edge.source, edge.target)]
        sides = [k for k in own if k in lanes], [k for k in own if k not in {*lanes, *straight}]
        # A loop from a box to itself takes two ports, and its badge needs room between them.
        loops = sum(edges[k].source == edges[k].target for k in own)
        height = _PORT * max(2, len(sides[0]) + loops, len(sides[1]))
        for side in sides:
            for place, number in enumerate(side):
                ports[number, name] = round(top + height * (place + 0.5) / len(side), 1)
        boxes[name] = Box(
            name, _short(name, _LONGEST_BOX), detail, left, top, box_width, height,
            name in structure.infected, name in marks,
        )  # fmt: skip
        top += height + _GAP

    arrows = []
    for number, edge in enumerate(edges):
        label = _short(edge.name or "", _LONGEST_FLOW)
        if number in straight:
            end = boxes[str(edge.target)].y
            path, badge = f"M{middle} {end - _GAP}V{end - 2}", (middle, end - _GAP / 2 - 4)
            label_x = middle + 15
        elif number in lanes:
            start, end = ports[number, edge.source], ports[number, edge.target]
            if edge.source == edge.target:
                start, end = start - _PORT / 2, end + _PORT / 2
            lane = left - _LANE * lanes[number]
            path, badge = f"M{left} {start}H{lane}V{end}H{left - 2}", (lane, (start + end) / 2)
            label, label_x = "", lane  # no room: the table names it by its number
        else:
            y = ports[number, edge.source or edge.target]
            start, end = (right, right + _STUB) if edge.source else (right + _STUB, right + 2)
            path, badge = f"M{start} {y}H{end}", (right + _STUB / 2, y)
            label_x = right + _STUB + 6
        arrows.append(
            Arrow(
                number + 1,
                edge,
                path,
                badge,
                label,
                label_x,
                number in noisy_flows,
                number >= len(structure.edges),
            )
        )
    width = max([right, *(arrow.label_x + _LETTER * len(arrow.label) for arrow in arrows)])
    return Diagram(width + _MARGIN, top - _GAP + _MARGIN, list(boxes.values()), arrows)
