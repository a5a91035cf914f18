"""A distributed mesh with named groups."""

import difflib
from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter
from urllib.parse import unquote

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph
from dolfinx.mesh import GhostMode, Mesh, MeshTags, create_cell_partitioner, create_mesh, meshtags

from ifol_fenicsx._io.meshes.groups import Group
from ifol_fenicsx._io.meshes.prepare import Layout
from ifol_fenicsx._io.meshes.raw import listing
from ifol_fenicsx._io.meshes.rows import EntityIndex
from ifol_fenicsx._runtime.collective import everywhere
from ifol_fenicsx._runtime.pickling import Unpicklable

# For each measure, a group's tag values and what they stand for.
_MEASURES = {
    "dx": (attrgetter("cell_tags"), "cells"),
    "ds": (attrgetter("facet_tags"), "facets on the boundary"),
    "dS": (attrgetter("interior_tags"), "facets between two cells"),
}


class Domain(Unpicklable):
    """A mesh and its named groups, as `read_mesh` returns them.

    Groups may overlap. A tag therefore stands for a combination of groups, and its value means
    nothing by itself: select by name, with `dofs`, `dx`, `ds` and `dS`.

    Attributes:
        mesh: The DOLFINx mesh, with cells ghosted across shared facets.
        cell_tags: The tags behind `dx`.
        facet_tags: The tags behind `ds` and `dS`.
        groups: The names of the groups, sorted.
    """

    _instead_of_pickling = "Pass its path, and call ifol.read_mesh where it is needed."

    def __init__(
        self, comm: MPI.Comm, source: str, layout: Layout, points: np.ndarray, cells: np.ndarray
    ) -> None:
        """Distribute a prepared mesh. Collective, and for `read_mesh` alone to call."""
        element = basix.ufl.element(
            "Lagrange", layout.kind.shape, layout.kind.degree, shape=(layout.gdim,)
        )
        links = layout.cells_per_facet
        # DOLFINx prefers ParMETIS where it has it, which fails on a mesh of very few cells.
        method = getattr(graph, "partitioner_scotch", graph.partitioner)
        partitioner = create_cell_partitioner(method(), GhostMode.shared_facet, links)
        self.mesh: Mesh = create_mesh(
            comm, cells, ufl.Mesh(element), points, partitioner if comm.size > 1 else None, links
        )
        self.groups: tuple[str, ...] = tuple(layout.groups)
        self._source, self._groups = source, layout.groups

        topology, geometry = self.mesh.topology, self.mesh.geometry
        self._order = replace(
            layout.order,
            node_rows=layout.order.node_rows[geometry.input_global_indices],
            cell_rows=np.array(topology.original_cell_index),
        )
        tdim, corners = topology.dim, layout.kind.vertices
        vertices = topology.index_map(0)
        self._vertex_rows = np.empty(vertices.size_local + vertices.num_ghosts, np.int64)
        self._vertex_rows[topology.connectivity(tdim, 0).array] = self._order.node_rows[
            geometry.dofmaps[0][:, :corners].ravel()
        ]

        values = layout.cell_tags[self._order.cell_rows]
        tagged = np.flatnonzero(values).astype(np.int32)
        self.cell_tags: MeshTags = meshtags(self.mesh, tdim, tagged, values[tagged])
        facets, rows = self._locate(tdim - 1, layout.tagged_facets)
        self.facet_tags: MeshTags = meshtags(self.mesh, tdim - 1, facets, layout.facet_tags[rows])

    def __repr__(self) -> str:
        """Say where the mesh came from and what it holds."""
        cells = f"{self._order.cell_count} {self.mesh.topology.cell_name()} cells"
        return f"<Domain {self._source}: {cells}, groups {list(self.groups)}>"

    def dofs(
        self, V: fem.FunctionSpace | Sequence[fem.FunctionSpace], name: str
    ) -> np.ndarray | list[np.ndarray]:
        """Locate the degrees of freedom on a group, for `fem.dirichletbc`. Collective.

        Args:
            V: A space, a sub-space, or a pair (sub-space, collapsed space).
            name: A group of cells, facets, edges, points or nodes.

        Returns:
            What `fem.locate_dofs_topological` does: an array, or two for a pair of spaces.

        Raises:
            ValueError: If there is no such group, or the space has no dof on it.
        """
        spaces = [V] if isinstance(V, fem.FunctionSpace) else V
        if not (
            isinstance(spaces, Sequence)
            and all(isinstance(space, fem.FunctionSpace) for space in spaces)
        ):
            raise TypeError(f"dofs(V, name) takes a function space or a pair of them, not {V!r}")
        topology = self.mesh.topology
        if any(space.mesh.topology._cpp_object is not topology._cpp_object for space in spaces):
            raise ValueError(f"The space is not on the mesh of {self._source}; use domain.mesh")
        group = self._group(name)
        entities = {dim: self._locate(dim, rows)[0] for dim, rows in group.dof_entities.items()}
        if group.dof_cells.size:
            topology.create_connectivity(topology.dim, topology.dim)
            inside = np.isin(self._order.cell_rows, group.dof_cells)
            entities[topology.dim] = np.flatnonzero(inside).astype(np.int32)
        found = [np.empty((len(spaces), 0), np.int32)]
        found += [np.atleast_2d(fem.locate_dofs_topological(V, *item)) for item in entities.items()]
        dofs = np.hstack(found)
        dofs = dofs[:, np.unique(dofs[0], return_index=True)[1]]
        if everywhere(self.mesh.comm, dofs.size == 0):
            cause = (
                "a discontinuous space takes its boundary values weakly, through domain.ds"
                if entities
                else "nothing in it is a vertex of a cell"
            )
            raise ValueError(
                f"The space has no dofs on group {name!r} of {self._source}, which holds "
                f"{group.holds}: {cause}"
            )
        arrays = [np.ascontiguousarray(row) for row in dofs]
        return arrays[0] if isinstance(V, fem.FunctionSpace) else arrays

    def dx(self, name: str | None = None, *, degree: int | None = None) -> ufl.Measure:
        """Return the measure of a group's cells, or of all cells.

        Args:
            name: The group.
            degree: The quadrature degree. By default UFL estimates it.

        Raises:
            ValueError: If there is no such group, or it has no cells.
        """
        return self._measure("dx", name, degree)

    def ds(self, name: str | None = None, *, degree: int | None = None) -> ufl.Measure:
        """Return the measure of a group's boundary facets, or of the whole boundary.

        Args:
            name: The group. One of nodes has the boundary facets whose vertices are all in it.
            degree: The quadrature degree. By default UFL estimates it.

        Raises:
            ValueError: If there is no such group, or it has no facet on the boundary.
        """
        return self._measure("ds", name, degree)

    def dS(self, name: str | None = None, *, degree: int | None = None) -> ufl.Measure:
        """Return the measure of a group's interior facets, or of all interior facets.

        As in DOLFINx, either cell of a facet may be "+", and which depends on the ranks.

        Args:
            name: The group, such as the interface of two materials.
            degree: The quadrature degree. By default UFL estimates it.

        Raises:
            ValueError: If there is no such group, or it has no facet between two cells.
        """
        return self._measure("dS", name, degree)

    def _measure(self, kind: str, name: str | None, degree: int | None) -> ufl.Measure:
        if degree is not None and not (isinstance(degree, int | np.integer) and degree >= 0):
            raise ValueError(f"degree must be a whole number, 0 or more, not {degree!r}")
        metadata = None if degree is None else {"quadrature_degree": int(degree)}
        if name is None:
            return ufl.Measure(kind, domain=self.mesh, metadata=metadata)

        values, what = _MEASURES[kind]
        group = self._group(name)
        if not values(group):
            usable = [other for other in self.groups if values(self._groups[other])]
            raise ValueError(
                f"{kind}({name!r}) would be empty: that group of {self._source} holds "
                f"{group.holds}, and has no {what}. Groups for {kind}: {_listing(usable)}"
            )
        ids = values(group)
        tags = self.cell_tags if kind == "dx" else self.facet_tags
        return ufl.Measure(kind, self.mesh, ids if len(ids) > 1 else ids[0], metadata, tags)

    def _group(self, name: str) -> Group:
        # Groups without a name go by their number, and users of Gmsh pass that as it is.
        key = str(name)
        # A legacy VTK file spells a space as %20, and its names may be given as it spells them.
        if key not in self._groups:
            key = unquote(key)
        if key not in self._groups:
            lowered = {other.lower(): other for other in self.groups}
            close = difflib.get_close_matches(key.lower(), lowered, n=1)
            hint = f" (did you mean {lowered[close[0]]!r}?)" if close else ""
            raise ValueError(
                f"{self._source} has no group {name!r}{hint}. Its groups: {_listing(self.groups)}"
            )
        group = self._groups[key]
        if group.detached:
            raise ValueError(
                f"Group {name!r} of {self._source} has {group.detached:,} element(s) that are no "
                "vertex, edge or facet of any cell; embed them in the body and mesh it again"
            )
        return group

    def _locate(self, dim: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the local entities that are among `rows` of vertices, and the row of each."""
        topology = self.mesh.topology
        topology.create_entities(dim)
        topology.create_connectivity(dim, 0)
        topology.create_connectivity(dim, topology.dim)
        topology.create_connectivity(topology.dim, dim)
        vertices = topology.connectivity(dim, 0).array.reshape(-1, rows.shape[1])
        near = np.flatnonzero(np.isin(self._vertex_rows, rows)[vertices].all(axis=1))
        index = EntityIndex(rows)
        found = index.find(self._vertex_rows[vertices[near]])
        return near[found >= 0].astype(np.int32), index.representatives(found[found >= 0])


def _listing(names: Sequence[str]) -> str:
    return listing(map(repr, names), 60) or "none"
