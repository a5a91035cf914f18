"""Nastran's element cards as blocks of cells."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from ifol_fenicsx._io.meshes.cells import CellKind
from ifol_fenicsx._io.meshes.raw import Block, MeshError, Numbering
from ifol_fenicsx._io.meshes.rows import EntityIndex

# Each card's shape, and the most nodes that it may have.
SHAPES = {
    card: CellKind(shape, size)
    for shape, size, cards in [
        ("interval", 2, "CROD CONROD CTUBE CBAR CBEAM"),
        ("triangle", 3, "CTRIA3 CTRIAR CTRAX3 CPLSTN3 CPLSTS3"),
        ("triangle", 6, "CTRIA6 CTRAX6 CPLSTN6 CPLSTS6 CTRIAX CTRIAX6"),
        ("quadrilateral", 4, "CQUAD4 CQUADR CSHEAR CQUADX4 CPLSTN4 CPLSTS4"),
        ("quadrilateral", 8, "CQUAD8 CQUADX8 CPLSTN8 CPLSTS8"),
        ("quadrilateral", 9, "CQUAD CQUAD9 CQUADX"),
        ("tetrahedron", 10, "CTETRA"),
        ("pyramid", 13, "CPYRA CPYRAM"),
        ("prism", 15, "CPENTA"),
        ("hexahedron", 20, "CHEXA"),
    ]
    for card in cards.split()
}
# A card's nodes in VTK's order, where that is another.
_ORDERS = {
    "CTRIAX6": [0, 2, 4, 1, 3, 5],
    "CPENTA": [*range(9), 12, 13, 14, 9, 10, 11],
    "CHEXA": [*range(12), 16, 17, 18, 19, 12, 13, 14, 15],
}


class Element(NamedTuple):
    """One card. Its `nodes` are labels in VTK's order, with 0 for a mid-side node left out."""

    kind: CellKind
    label: int
    property: int | None
    nodes: list[int]


def whole_number(card: list[str], field: str) -> int:
    """Read one of a card's fields that holds a label."""
    if not field.removeprefix("+").isdecimal() or len(field) > 18:
        raise MeshError(f"{card[0]} {card[1][:20]} has {field[:20]!r} where a label is expected")
    return int(field)


def element_of(card: list[str]) -> Element:
    """Read a card, without the fields after its nodes, such as angles and offsets."""
    full, label = SHAPES[card[0]], whole_number(card, card[1])
    if card[0] == "CONROD":
        number, fields = None, card[2:]
    else:
        number, fields = whole_number(card, card[2]), card[3:]
    listed = [whole_number(card, field or "0") for field in fields[: full.size]]
    order = _ORDERS.get(card[0], range(full.size))
    nodes = _in_order(listed, order)
    serendipity = full.vertices + len(full.edges)
    if not all(nodes[: full.vertices]):
        # Free fields that go on in the next line before their own is full leave gaps.
        listed = list(filter(None, listed))
        nodes = _in_order(listed, order)
        if len(listed) not in (full.vertices, serendipity) or not all(nodes[: full.vertices]):
            raise MeshError(f"{card[0]} {label} does not have its {full.vertices} corner nodes")
    if not any(nodes[full.vertices :]):
        nodes = nodes[: full.vertices]
    elif not any(nodes[serendipity:]):
        nodes = nodes[:serendipity]
    return Element(CellKind(full.shape, len(nodes)), label, number, nodes)


def _in_order(listed: list[int], order: list[int] | range) -> list[int]:
    return [listed[place] if place < len(listed) else 0 for place in order]


def blocks_of(
    elements: list[Element], numbering: Numbering, count: int
) -> tuple[list[Block], np.ndarray]:
    """Return runs of like elements, and the `straight_edges` of a file with `count` nodes."""
    blocks = []
    for (kind, _), run in groupby(elements, lambda each: (each.kind, each.property is None)):
        _, labels, _, listed = zip(*run, strict=True)
        nodes = np.array(listed)
        rows = np.full(nodes.shape, -1)
        rows[nodes > 0] = numbering.rows(nodes[nodes > 0], "an element")
        blocks.append(Block(kind, rows, np.array(labels)))
    return blocks, _fill_middles([block for block in blocks if block.kind.degree == 2], count)


def _fill_middles(blocks: list[Block], count: int) -> np.ndarray:
    """Give an edge with no mid-side node its neighbour's, or a new one. Return the latter edges."""
    if not any((block.nodes < 0).any() for block in blocks):
        return np.empty((0, 2), np.int64)
    middles = [b.nodes[:, b.kind.vertices : b.kind.vertices + len(b.kind.edges)] for b in blocks]
    ends = np.vstack([block.nodes[:, block.kind.edges].reshape(-1, 2) for block in blocks])
    given = np.concatenate([each.ravel() for each in middles])
    first, edge = EntityIndex(ends).deduplicate()
    node_of = np.full(len(first), -1)
    np.maximum.at(node_of, edge, given)
    straight = np.flatnonzero(node_of < 0)
    node_of[straight] = count + np.arange(len(straight))
    filled = np.where(given < 0, node_of[edge], given)
    parts = np.split(filled, np.cumsum([each.size for each in middles])[:-1])
    for each, part in zip(middles, parts, strict=True):
        each[:] = part.reshape(each.shape)
    return ends[first[straight]]
