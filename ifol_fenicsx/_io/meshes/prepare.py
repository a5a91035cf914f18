"""From the content of a file to a checked mesh of one kind of cell, on one rank."""

import logging
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ifol_fenicsx._io.meshes.cells import CellKind
from ifol_fenicsx._io.meshes.checks import check_cells, check_middles, check_neighbours
from ifol_fenicsx._io.meshes.groups import Group, Members, Topology, resolve_groups
from ifol_fenicsx._io.meshes.memory import check_memory
from ifol_fenicsx._io.meshes.order import FileOrder
from ifol_fenicsx._io.meshes.raw import Block, MeshError, RawMesh, checked_count, listing
from ifol_fenicsx._io.meshes.rows import distinct
from ifol_fenicsx._io.meshes.uniform import Uniform, make_uniform

logger = logging.getLogger("ifol_fenicsx")


@dataclass(frozen=True)
class Layout:
    """What every rank must know of the whole mesh. Its `order` is that of an undivided mesh."""

    kind: CellKind
    gdim: int
    order: FileOrder
    cells_per_facet: int
    groups: dict[str, Group]
    cell_tags: np.ndarray
    tagged_facets: np.ndarray
    facet_tags: np.ndarray


def _check_nodes(raw: RawMesh) -> None:
    count = checked_count(len(raw.points), "nodes")
    for block in raw.blocks:
        outside = block.nodes[(block.nodes < 0) | (block.nodes >= count + len(raw.straight_edges))]
        if outside.size:
            raise MeshError(
                f"a {block.kind} refers to the node at position {outside[0]} (from 0), "
                f"but there are only {count:,} nodes"
            )
    bad = ~(abs(raw.points) < np.float64(1e150)).all(axis=1)
    if bad.any():
        row = bad.argmax()
        raise MeshError(
            f"node {row if raw.labels is None else raw.labels[row]} has a coordinate that is NaN, "
            f"infinite or too large to compute with: {raw.points[row].tolist()}"
        )


def _flatten(points: np.ndarray, used: np.ndarray, tdim: int) -> tuple[np.ndarray, float]:
    """Drop z if it is constant, and then y if it is zero. Return the points and that z."""
    if points.shape[1] < tdim:
        raise MeshError(f"its cells are {tdim}D, but its nodes have {points.shape[1]} coordinates")
    x = points[used]
    low, high = x.min(axis=0), x.max(axis=0)
    noise = 1e-7 * (high - low).max() + 8 * np.spacing(abs(high))
    gdim, plane = points.shape[1], 0.0
    if gdim == 3 > tdim and high[2] - low[2] <= noise[2]:
        gdim, plane = 2, float(np.median(x[:, 2]))
    if gdim == 2 > tdim and max(high[1], -low[1]) <= noise[1]:
        gdim = 1
    return points[:, :gdim], plane


def _with_added(nodes: np.ndarray, mesh: Uniform, topology: Topology) -> np.ndarray:
    """Extend a group that lists mid-side nodes to those that the split put between its nodes."""
    if mesh.parents is None or mesh.added is None or not topology.is_midside[nodes].any():
        return nodes
    count = mesh.added.shape[1]
    outside = abs(mesh.added) @ ~topology.mask(nodes)[:count]
    return np.concatenate([nodes, count + np.flatnonzero(outside == 0)])


def _members(raw: RawMesh, mesh: Uniform, topology: Topology) -> dict[str, Members]:
    """Gather each name's members."""
    cells: dict[str, list[np.ndarray]] = {}
    elements: dict[str, dict[tuple[int, int], list[np.ndarray]]] = {}
    offset = 0
    for block in (block for block in raw.blocks if block.kind.dim == mesh.kind.dim):
        for name, rows in block.groups.items():
            cells.setdefault(name, []).append(offset + rows)
        offset += len(block.nodes)
    for block in mesh.others:
        dim, vertices = block.kind.dim, block.kind.vertices
        for name, rows in block.groups.items():
            if len(rows):
                parts = elements.setdefault(name, {}).setdefault((dim, vertices), [])
                parts.append(block.nodes[rows, :vertices])
    none = np.empty(0, np.int64)
    return {
        name: Members(
            mesh.pieces(mesh.place[np.concatenate(cells.get(name, [none]))]),
            [(dim, np.vstack(parts)) for (dim, _), parts in elements.get(name, {}).items()],
            _with_added(raw.node_groups.get(name, none), mesh, topology),
        )
        for name in sorted({*cells, *elements, *raw.node_groups})
    }


def _counts(blocks: list[Block]) -> str:
    counts: Counter[CellKind] = Counter()
    for block in blocks:
        counts[block.kind] += len(block.nodes)
    return ", ".join(f"{kind} ({count:,})" for kind, count in counts.items())


def _warn(
    source: str, raw: RawMesh, mesh: Uniform, topology: Topology, groups: dict[str, Group]
) -> None:
    """Name what the mesh has otherwise than its file."""
    if mesh.parents is not None:
        logger.warning(
            "%s: DOLFINx takes no mixed or collapsed cells, prisms or pyramids here, so the cells, "
            "%s, were split into simplices: %s.",
            source,
            _counts([block for block in raw.blocks if block.kind.dim == mesh.kind.dim]),
            _counts([Block(mesh.kind, mesh.cells)]),
        )
    dropped = []
    # A point in no group, such as the centre of an arc, is no more than an unused node.
    for shape in ("interval", "triangle", "quadrilateral"):
        if blocks := [block for block in mesh.others if block.kind.shape == shape]:
            kind = blocks[0].kind
            rows = np.vstack([block.nodes[:, : kind.vertices] for block in blocks])
            rows = rows[distinct(rows) & ~topology.contains(kind.dim, rows)]
            dropped += [shape] if len(rows) else []
    names = [repr(name) for name, group in groups.items() if group.detached]
    if dropped or names:
        logger.warning(
            "%s: the mesh is its %dD cells. The %s elements that are no vertex, edge or facet of "
            "these are dropped%s.",
            *(source, mesh.kind.dim, " and ".join(dropped) or "point"),
            f", from the groups {listing(names)}" if names else "",
        )
    if len(mesh.cells) > 8 and topology.exterior.all():
        logger.warning("%s: no two cells are joined. Merge the nodes that share a place.", source)


def prepare(raw: RawMesh, source: str) -> tuple[Layout, np.ndarray, np.ndarray]:
    """Check a mesh. Return its layout, and the points and cells that DOLFINx is given."""
    _check_nodes(raw)
    points = raw.points.astype(np.float64, copy=False)
    blocks = [block for block in raw.blocks if len(block.nodes)]
    mesh = make_uniform(blocks, points, raw.straight_edges)
    kind, cells, names = mesh.kind, mesh.cells, mesh.names
    check_memory(len(cells), kind.shape)
    if mesh.added is not None:
        points = np.vstack([points, mesh.added @ points])
    used = np.zeros(len(points), bool)
    used[cells] = True
    points, plane = _flatten(points, used, kind.dim)

    positive = check_cells(points, cells, kind, names)
    topology = Topology(cells, kind, len(points), mesh.quads)
    if points.shape[1] == kind.dim:
        check_neighbours(topology.facets, topology.index, positive, names)
    check_middles(cells, kind, names)
    nodes, rows = (np.flatnonzero(used), len(raw.points)), (np.arange(len(cells)), len(cells))
    order = FileOrder(*nodes, *rows, plane, raw.labels, mesh.labels, mesh.added, mesh.parents)
    links = max(2, int(topology.index.counts.max()))
    groups = resolve_groups(_members(raw, mesh, topology), topology)
    layout = Layout(kind, points.shape[1], order, links, *groups)
    _warn(source, raw, mesh, topology, layout.groups)
    return layout, points[used], (np.cumsum(used) - 1)[cells[:, kind.to_basix()]]
