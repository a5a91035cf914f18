"""What a mesh file holds, in a form common to all formats, and the limits on its size."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ifol_fenicsx._io.meshes.cells import CellKind, kind_of

MAX_COUNT = 50_000_000
MAX_BYTES = 8 * 2**30


class MeshError(ValueError):
    """A fault in a mesh file. `read_mesh` puts the file's name before the message."""


@dataclass(frozen=True)
class Block:
    """Elements of one kind, of any dimension.

    Attributes:
        kind: Their shape and number of nodes.
        nodes: Positions among the file's nodes, shape (elements, nodes), in VTK's local order.
        labels: The numbers that the file gives the elements, if any.
        groups: For each name, the rows of `nodes` that belong to it.
    """

    kind: CellKind
    nodes: np.ndarray
    labels: np.ndarray | None = None
    groups: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True)
class RawMesh:
    """The unchecked content of a file, in the file's order.

    Attributes:
        points: Coordinates, shape (nodes, 1 to 3).
        blocks: The elements.
        labels: The numbers that the file gives the nodes, if any.
        node_groups: For each name, the rows of `points` that belong to it.
        straight_edges: The two ends of each mid-side node that the file leaves out. In `blocks`
            these nodes follow the file's.
    """

    points: np.ndarray
    blocks: list[Block]
    labels: np.ndarray | None = None
    node_groups: dict[str, np.ndarray] = field(default_factory=dict)
    straight_edges: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))


def side_block(vertices: np.ndarray, name: str) -> Block:
    """Return some ends, edges or faces of cells as elements, all in the group `name`."""
    count, size = vertices.shape
    return Block(kind_of(min(size - 1, 2), size), vertices, None, {name: np.arange(count)})


def checked_count(count: int, what: str) -> int:
    """Return a count that a file states, before any memory is set aside for it."""
    if count < 0:
        raise MeshError(f"it states a negative number of {what} ({count}), so it is damaged")
    if count > MAX_COUNT:
        raise MeshError(f"it states {count:,} {what}, and the limit is {MAX_COUNT:,}")
    return int(count)


def listing(names: Iterable[object], most: int = 20) -> str:
    """Join the first of some names, for a message."""
    distinct = [str(name)[:100] for name in dict.fromkeys(names)]
    more = f" and {len(distinct) - most:,} more" if len(distinct) > most else ""
    return ", ".join(distinct[:most]) + more


def rows_by_value(values: np.ndarray) -> dict[int, np.ndarray]:
    """Return the positions at which each value of an integer array occurs."""
    # A file whose kinds of cell alternate has very many short blocks, mostly of one value.
    if len(values) and (values == values[0]).all():
        return {int(values[0]): np.arange(len(values))}
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))


def add_members(groups: dict[str, np.ndarray], name: str, rows: np.ndarray) -> None:
    """Add rows to a group, which may exist already."""
    groups[name] = np.concatenate([groups[name], rows]) if name in groups else rows


class Numbering:
    """Finds the position of a node or element from its label. Labels may have gaps."""

    def __init__(self, labels: np.ndarray, what: str) -> None:
        """Index `labels`, which number things called `what`, and refuse repeated ones."""
        self._what = what
        self._order = np.argsort(labels, kind="stable")
        self._sorted = labels[self._order]
        repeated = self._sorted[1:][self._sorted[1:] == self._sorted[:-1]]
        if repeated.size:
            raise MeshError(f"{what} {repeated[0]} is defined twice")

    def rows(self, labels: np.ndarray, user: str) -> np.ndarray:
        """Return the positions of `labels`; `user` says what refers to them, for the message."""
        found, known = self.search(labels)
        if not known.all():
            raise MeshError(
                f"{user} refers to {self._what} {labels[~known][0]}, which is not defined"
            )
        return found

    def in_range(self, first: int, last: int, step: int) -> np.ndarray:
        """Return the positions of the labels first, first + step, ..., last that exist."""
        span = slice(*np.searchsorted(self._sorted, [first, last + 1]))
        return self._order[span][(self._sorted[span] - first) % step == 0]

    def search(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of `labels`, and a mask of those that exist."""
        count = len(self._sorted)
        if count == 0:
            return np.zeros(labels.shape, np.int64), np.zeros(labels.shape, bool)
        if int(self._sorted[-1]) - int(self._sorted[0]) == count - 1:
            at = labels - self._sorted[0]
        else:
            at = np.searchsorted(self._sorted, labels)
        at = at.clip(0, count - 1)
        return self._order[at], self._sorted[at] == labels
