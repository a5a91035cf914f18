"""Turn a file's named sets into entities of the mesh, and into tags that allow overlap."""

from dataclasses import dataclass

import numpy as np

from ifol_fenicsx._io.meshes.cells import CellKind
from ifol_fenicsx._io.meshes.rows import EntityIndex, distinct

_NONE = np.empty(0, np.int64)


@dataclass(frozen=True)
class Members:
    """What a file lists under one name.

    Attributes:
        cells: Positions among the mesh's cells.
        elements: Elements of lower dimension, each array as (dimension, rows of vertices).
        nodes: Positions among the file's nodes.
    """

    cells: np.ndarray
    elements: list[tuple[int, np.ndarray]]
    nodes: np.ndarray


@dataclass(frozen=True)
class Group:
    """A named group, the same on every rank.

    Attributes:
        holds: What the file lists in it, in words.
        cell_tags: The tag values of its cells.
        facet_tags: The tag values of its boundary facets.
        interior_tags: Those of its facets between two cells.
        dof_cells: The cells whose dofs it has.
        dof_entities: The other entities whose dofs it has, as rows of vertices, by dimension.
        detached: How many of its elements are no entity of the mesh.
    """

    holds: str
    cell_tags: tuple[int, ...]
    facet_tags: tuple[int, ...]
    interior_tags: tuple[int, ...]
    dof_cells: np.ndarray
    dof_entities: dict[int, np.ndarray]
    detached: int


class Topology:
    """The entities of the whole mesh, as rows of the file's nodes."""

    def __init__(
        self, cells: np.ndarray, kind: CellKind, node_count: int, quads: np.ndarray | None
    ) -> None:
        """Find the facets of `cells`. `quads` are the file's faces that were cut in two."""
        self.cells, self.kind, self._quads = cells, kind, quads
        self.facets = cells[:, kind.facets].reshape(-1, kind.facets.shape[1])
        self.index = EntityIndex(self.facets)
        self.exterior = self.index.counts == 1
        self.boundary = self.facet_rows(np.flatnonzero(self.exterior))
        self.is_vertex, self.is_midside = np.zeros((2, node_count), bool)
        self.is_vertex[cells[:, : kind.vertices]] = True
        self.is_midside[cells[:, kind.vertices : kind.vertices + len(kind.edges)]] = True

    def facet_rows(self, facets: np.ndarray) -> np.ndarray:
        """Return the vertices of facets given by number."""
        return self.facets[self.index.representatives(facets)]

    def contains(self, dim: int, rows: np.ndarray) -> np.ndarray:
        """Return which rows of vertices are entities of dimension `dim`."""
        if dim == 0:
            return self.is_vertex[rows[:, 0]]
        if dim == self.kind.dim - 1:
            return self.index.find(rows) >= 0
        inside = self.mask(rows)
        near = self.cells[inside[self.cells].sum(axis=1) >= 2]
        return EntityIndex(near[:, self.kind.edges].reshape(-1, 2)).find(rows) >= 0

    def mask(self, nodes: np.ndarray) -> np.ndarray:
        """Return a mask over the file's nodes that is true at `nodes`."""
        inside = np.zeros(len(self.is_vertex), bool)
        inside[nodes] = True
        return inside

    def spanned_by(self, inside: np.ndarray) -> dict[int, np.ndarray]:
        """Return, by dimension, the edges and facets that a mask of nodes stands for."""
        kind = self.kind
        if kind.dim == 1:
            return {}
        if not (inside & self.is_midside).any():
            # Vertices alone cannot tell an edge along a surface from one that cuts across the
            # body between two points of it, so only the boundary is taken.
            spanned = {kind.dim - 1: self.boundary[inside[self.boundary].all(axis=1)]}
            if kind.dim == 3:
                near = self.boundary[inside[self.boundary].sum(axis=1) >= 2]
                edges = np.stack([near, np.roll(near, 1, axis=1)], axis=2).reshape(-1, 2)
                spanned[1] = edges[inside[edges].all(axis=1)]
            return {dim: self._whole_faces(rows, inside) for dim, rows in spanned.items()}
        near = self.cells[inside[self.cells].sum(axis=1) >= 3]
        spanned = {}
        for dim, entities in {1: kind.edges, kind.dim - 1: kind.facets}.items():
            columns = kind.with_middles(entities)
            spanned[dim] = near[:, entities][inside[near[:, columns]].all(axis=2)]
        return spanned

    def _whole_faces(self, rows: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """Leave out the halves and diagonals of the faces that are only partly inside."""
        if self._quads is None:
            return rows
        held = inside[self._quads].sum(axis=1)
        partial = self._quads[((held == 2) | (held == 3)) & distinct(self._quads)]
        diagonals = EntityIndex(partial[:, [[0, 2], [1, 3]]].reshape(-1, 2))
        edges = np.stack([rows, np.roll(rows, 1, axis=1)], axis=2).reshape(-1, 2)
        return rows[(diagonals.find(edges) < 0).reshape(rows.shape).all(axis=1)]


def _partition(count: int, sets: list[np.ndarray]) -> np.ndarray:
    """Give entities equal tags if they are in just the same sets, and 0 if they are in none."""
    tags, free = np.zeros(count, np.int64), 1
    for members in sets:
        old, part = np.unique(tags[members], return_inverse=True)
        tags[members] = free + part
        free += len(old)
    used = np.zeros(free, bool)
    used[tags] = used[0] = True
    return (np.cumsum(used) - 1)[tags].astype(np.int32)


def _describe(members: Members, tdim: int) -> str:
    words = {0: "points", 1: "edges", tdim - 1: "facets"}
    held = ["cells"] if members.cells.size else []
    held += [words[dim] for dim in sorted({dim for dim, _ in members.elements}, reverse=True)]
    held += ["nodes"] if members.nodes.size else []
    return " and ".join(held) or "nothing"


def _entities(members: Members, topology: Topology) -> tuple[np.ndarray, dict, int]:
    """Return a group's `dof_cells`, `dof_entities` and `detached`."""
    found: dict[int, list[np.ndarray]] = {}
    detached = 0
    for dim, rows in members.elements:
        # The side of a collapsed cell may have no extent.
        rows = rows[distinct(rows)]
        attached = topology.contains(dim, rows)
        detached += int((~attached).sum())
        if attached.any():
            found.setdefault(dim, []).append(rows[attached])
    # A region and a boundary may share a name or number. A condition is meant for the boundary.
    cells = _NONE if members.elements else members.cells
    if members.nodes.size:
        inside = topology.mask(members.nodes)
        # Abaqus saves a set on a face as its nodes and, under the same name, the cells that touch
        # it. A condition belongs on the face and not on that layer of cells.
        cells = cells[inside[topology.cells[cells, : topology.kind.vertices]].all(axis=1)]
        if not members.elements:
            for dim, rows in topology.spanned_by(inside).items():
                found.setdefault(dim, []).append(rows)
            if (inside & topology.is_midside).any():
                outline = topology.cells[:, : topology.kind.vertices + len(topology.kind.edges)]
                cells = np.flatnonzero(inside[outline].all(axis=1))
        found.setdefault(0, []).append(np.flatnonzero(inside & topology.is_vertex)[:, None])
    entities = {dim: np.vstack(found[dim]) for dim in sorted(found)}
    return cells, {dim: rows for dim, rows in entities.items() if len(rows)}, detached


def resolve_groups(
    listed: dict[str, Members], topology: Topology
) -> tuple[dict[str, Group], np.ndarray, np.ndarray, np.ndarray]:
    """Return the groups, each cell's tag, the vertices of the tagged facets, and their tags."""
    tdim = topology.kind.dim
    entities = {name: _entities(members, topology) for name, members in listed.items()}
    facets = {
        name: topology.index.find(rows[tdim - 1]) if tdim - 1 in rows else _NONE
        for name, (_, rows, _) in entities.items()
    }
    cell_tags = _partition(len(topology.cells), [members.cells for members in listed.values()])
    facet_tags = _partition(len(topology.exterior), list(facets.values()))
    groups = {}
    for name, members in listed.items():
        exterior = facets[name][topology.exterior[facets[name]]]
        interior = facets[name][~topology.exterior[facets[name]]]
        groups[name] = Group(
            _describe(members, tdim),
            tuple(np.unique(cell_tags[members.cells]).tolist()),
            tuple(np.unique(facet_tags[exterior]).tolist()),
            tuple(np.unique(facet_tags[interior]).tolist()),
            *entities[name],
        )
    tagged = np.flatnonzero(facet_tags)
    return groups, cell_tags, topology.facet_rows(tagged), facet_tags[tagged]
