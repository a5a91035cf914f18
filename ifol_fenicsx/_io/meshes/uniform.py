"""Bring the cells of a file to one kind that DOLFINx has, adding nodes where that takes them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from ifol_fenicsx._io.meshes import simplices
from ifol_fenicsx._io.meshes.cells import CellKind, kind_of
from ifol_fenicsx._io.meshes.order import Parents
from ifol_fenicsx._io.meshes.raw import Block, MeshError, checked_count
from ifol_fenicsx._io.meshes.rows import EntityIndex, distinct

# The value of a serendipity function at the centre of a square (4 vertices) or cube (8), as
# weights of its values at the vertices and at the middles of the edges.
_CENTRE_WEIGHTS = {4: (-0.25, 0.5), 8: (-0.25, 0.25)}


@dataclass(frozen=True)
class Uniform:
    """Cells of one kind.

    Attributes:
        kind: Their kind.
        cells: Their nodes, complete and in VTK's order. Added nodes follow the file's.
        added: The matrix that takes values at the file's nodes to the added ones, if any.
        labels: The file's own number for each cell, if it has any and they were not split.
        names: What a message calls each cell.
        place: For each cell as listed, its position among the file's distinct cells.
        others: The elements of lower dimension.
        parents: The file's cells, if they were split.
        quads: The quadrilateral faces that were cut in two.
    """

    kind: CellKind
    cells: np.ndarray
    added: csr_array | None
    labels: np.ndarray | None
    names: np.ndarray
    place: np.ndarray
    others: list[Block]
    parents: Parents | None = None
    quads: np.ndarray | None = None

    def pieces(self, rows: np.ndarray) -> np.ndarray:
        """Return the cells that stand for some of the file's distinct cells."""
        if self.parents is None:
            return rows
        first, end = (np.searchsorted(self.parents.rows, rows + shift) for shift in (0, 1))
        return np.repeat(end - np.cumsum(end - first), end - first) + np.arange((end - first).sum())


def _sums(columns: np.ndarray, weights: np.ndarray | float, count: int) -> csr_array:
    """Return the matrix with `weights` in each row's `columns`, out of `count`."""
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    entries = np.broadcast_to(weights, columns.shape).flatten(), columns.flatten(), starts
    return csr_array(entries, shape=(len(columns), count))


def _complete(cells: np.ndarray, kind: CellKind, node_count: int) -> tuple[np.ndarray, csr_array]:
    """Add the centre nodes that 8-node quadrilaterals and 20-node hexahedra lack.

    DOLFINx's geometry is Lagrange. The larger cell describes exactly the same shape.

    Returns:
        The complete cells, and the matrix that takes values at the file's nodes to the new ones.
    """
    supports = kind.supports()[kind.size :]
    columns, matrices = [cells], []
    free = node_count
    for size, (at_vertex, at_middle) in _CENTRE_WEIGHTS.items():
        entities = np.array([support for support in supports if len(support) == size])
        if entities.size == 0:
            continue
        local = kind.with_middles(entities)
        weights = np.repeat([at_vertex, at_middle], [size, local.shape[1] - size])
        around = cells[:, local].reshape(-1, len(weights))
        first, place = EntityIndex(around[:, :size]).deduplicate()
        columns.append(free + place.reshape(len(cells), -1))
        free += len(first)
        matrices.append(_sums(around[first], weights, node_count))
    return np.hstack(columns), vstack(matrices, format="csr")


def _middles(
    blocks: list[Block], cells: np.ndarray, kind: CellKind, values: csr_array
) -> tuple[np.ndarray, csr_array]:
    """Give simplices their mid-side nodes, so that they follow the curved cells they came from.

    An edge keeps the node that the file has on it. A diagonal gets the centre of its face or cell,
    and any other edge is straight. `values` takes values at the file's nodes to all vertices.
    """
    count, free = values.shape[1], values.shape[0]
    ends, nodes, matrices = [], [], [values]
    for block in (block for block in blocks if block.kind.degree == 2):
        full = block.nodes
        if block.kind.size < len(block.kind.supports()):
            full, added = _complete(full, block.kind, count)
            full = np.where(full < count, full, full - count + free)
            free += added.shape[0]
            matrices.append(added)
        for column, support in enumerate(block.kind.supports()):
            for pair in _opposites(support):
                ends.append(full[:, pair])
                # Of the nodes that two cells offer for one edge, the file's own is the lowest.
                nodes.append(full[:, column] + (len(support) > 2) * 2**40)
    wanted = cells[:, kind.edges].reshape(-1, 2)
    offered = np.concatenate([*nodes, np.full(len(wanted), 2**41)])
    pairs = np.vstack([*ends, wanted])
    index = EntityIndex(pairs)
    best = np.minimum.reduceat(offered[index.order], index.starts)
    straight = np.flatnonzero(best == 2**41)
    best[straight] = free + np.arange(len(straight))
    matrices.append(_sums(pairs[index.representatives(straight)], 0.5, values.shape[0]) @ values)
    cells = np.hstack([cells, (best % 2**40)[index.find(wanted)].reshape(len(cells), -1)])
    # The centres that no simplex took get no number.
    used = np.union1d(np.arange(count), cells)
    return np.searchsorted(used, cells), vstack(matrices, format="csr")[used]


def _opposites(support: tuple[int, ...]) -> list[list[int]]:
    """List the pairs of vertices that the middle of an edge, face or hexahedron lies between."""
    pairs = {2: [(0, 1)], 4: [(0, 2), (1, 3)], 8: [(0, 6), (1, 7), (2, 4), (3, 5)]}
    return [[support[a], support[b]] for a, b in pairs.get(len(support), [])]


def _check_kinds(blocks: list[Block]) -> None:
    for block in blocks:
        if not block.kind.supported:
            raise MeshError(
                f"{block.kind} cells are not supported; use intervals, triangles, quadrilaterals, "
                "tetrahedra, pyramids, prisms or hexahedra of first or second order"
            )
    checked_count(sum(len(block.nodes) for block in blocks), "cells")


def make_uniform(listed: list[Block], points: np.ndarray, straight_edges: np.ndarray) -> Uniform:
    """Take the elements of the highest dimension as the cells, and split them if they differ."""
    if not len(straight_edges):
        return _of_one_kind(listed, points)
    count = len(points)
    values = vstack([eye_array(count), _sums(straight_edges, 0.5, count)], format="csr")
    mesh = _of_one_kind(listed, values @ points)
    if mesh.added is not None:
        values = vstack([values, mesh.added @ values], format="csr")
    return replace(mesh, added=values[count:])


def _of_one_kind(listed: list[Block], points: np.ndarray) -> Uniform:
    tdim = max((block.kind.dim for block in listed), default=0)
    if tdim == 0:
        raise MeshError("it holds no cells; generate the mesh before saving it")
    top, others = ([b for b in listed if (b.kind.dim == tdim) == own] for own in (True, False))
    _check_kinds(top)
    kinds = list(dict.fromkeys(block.kind for block in top))
    width = max(kind.vertices for kind in kinds)
    # Gmsh's format 2.2 lists a cell once for each group that it is in.
    vertices = np.vstack([b.nodes[:, np.arange(width).clip(max=b.kind.vertices - 1)] for b in top])
    kept, place = EntityIndex(vertices).deduplicate()
    numbered = [block.labels for block in top if block.labels is not None]
    labels = np.concatenate(numbered)[kept] if len(numbered) == len(top) else None
    names = kept if labels is None else labels
    sort = np.repeat([kinds.index(b.kind) for b in top], [len(b.nodes) for b in top])
    blocks, positions = [], []
    for number, kind in enumerate(kinds):
        if len(rows := np.flatnonzero(sort[kept] == number)):
            nodes = np.vstack([block.nodes for block in top if block.kind == kind])
            blocks.append(Block(kind, nodes[(np.cumsum(sort == number) - 1)[kept[rows]]]))
            positions.append(rows)

    kind, cells = blocks[0].kind, blocks[0].nodes
    native = len(blocks) == 1 and kind.shape not in ("prism", "pyramid")
    if native and (kind.vertices == tdim + 1 or distinct(vertices).all()):
        incomplete = kind.degree == 2 and kind.size < len(kind.supports())
        cells, added = _complete(cells, kind, len(points)) if incomplete else (cells, None)
        return Uniform(kind, cells, added, labels, names, place, others)

    edges, count = simplices.edge_index(blocks), len(points)
    cells, parents, around = simplices.split(blocks, positions, points, edges, names)
    kind = kind_of(tdim, tdim + 1)
    means = [_sums(each, 1 / each.shape[1], count) for each in around]
    values = vstack([eye_array(count), *means], format="csr")
    if any(block.kind.degree == 2 for block in blocks):
        cells, values = _middles(blocks, cells, kind, values)
        kind = CellKind(kind.shape, cells.shape[1])
    centres = np.empty((len(kept), points.shape[1]))
    for block, rows in zip(blocks, positions, strict=True):
        centres[rows] = points[block.nodes].mean(axis=1)
    return Uniform(
        kind,
        cells,
        values[count:] if values.shape[0] > count else None,
        None,
        names[parents],
        place,
        [simplices.split_boundary(block, edges) for block in others],
        Parents(parents, centres, labels),
        simplices.quadrilaterals(blocks),
    )
