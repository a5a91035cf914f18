"""The cells or facets of one integral: their quadrature points, basis tables and geometry."""

from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem, mesh
from dolfinx.fem.forms import get_integration_domains
from ufl import classes as ufl

from ifol_fenicsx._forms.fields import Field
from ifol_fenicsx._forms.quadrature import rule
from ifol_fenicsx._forms.translate import UnsupportedFormError
from ifol_fenicsx._runtime.collective import together

# An entity is a cell, a cell and its facet, or those of the sides "+" and "-".
_COLUMNS = {"cell": 1, "exterior_facet": 2, "interior_facet": 4}


class Derivative(NamedTuple):
    """A derivative on the reference cell, of one component of an element's basis functions.

    Only a vector-valued element, such as Raviart-Thomas, has more than one component.
    """

    directions: tuple[int, ...] = ()
    component: int = 0


def locate(msh: mesh.Mesh, kind: str, ids: tuple[Any, ...], tags: Any) -> np.ndarray:
    """Return the owned entities that some subdomains cover, one in each row. Collective."""
    if kind not in _COLUMNS:
        raise UnsupportedFormError(f"{kind.replace('_', ' ')} integrals")
    integral_type, topology = fem.IntegralType[kind], msh.topology
    if kind != "cell":
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
    tagged = [i for i in ids if i != "otherwise"]
    with together(msh.comm):
        domains = get_integration_domains(integral_type, tags, tagged)
        parts = [found for i, found in domains if i in ids]
        if "otherwise" in ids:
            entities = _everywhere(topology, kind)
            parts.append(fem.compute_integration_domains(integral_type, topology, entities))
    entities = np.concatenate([np.zeros(0, np.int32), *map(np.ravel, parts)])
    return entities.reshape(-1, _COLUMNS[kind])


def _everywhere(topology: mesh.Topology, kind: str) -> np.ndarray:
    """Return the cells or facets of a measure that has no tag."""
    if kind == "cell":
        return np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
    if kind == "exterior_facet":
        return mesh.exterior_facet_indices(topology)
    neighbours = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
    if (neighbours[topology.interprocess_facets()] < 2).any():
        raise ValueError(
            "An integral over dS needs the cells on both sides of each facet, and this mesh is "
            "split over ranks with no ghost cells. Make it with GhostMode.shared_facet."
        )
    owned = topology.index_map(topology.dim - 1).size_local
    return np.flatnonzero(neighbours[:owned] == 2).astype(np.int32)


class Region:
    """Quadrature points on some cells or facets. Those that are not `counted` have no weight.

    Attributes:
        shape: The numbers of points and of entities.
        positive: For each point, whether its weight is above zero.
        sides: The cells around the points. Interior facets have two sides, "+" and "-".
    """

    def __init__(
        self, msh: mesh.Mesh, entities: np.ndarray, counted: np.ndarray, integral: Any
    ) -> None:
        cell = msh.basix_cell()
        if entities.shape[1] == 1:
            points, weights = rule(integral, cell)
            self.sides = [Side(msh, entities[:, 0], None, points[None], weights[:, None] * counted)]
        else:
            shape, *others = set(basix.cell.subentity_types(cell)[-2])
            if others:
                raise UnsupportedFormError(f"facet integrals on a {cell.name}")
            points, weights = rule(integral, shape)
            turned = _orientations(points, shape) if entities.shape[1] == 4 else points[None]
            corners = [basix.geometry(cell)[facet] for facet in basix.topology(cell)[-2]]
            sets = [x[0] + turned @ (x[1 : points.shape[1] + 1] - x[0]) for x in corners]
            self.sides = [
                Side(
                    msh, pairs[:, 0], pairs[:, 1], np.concatenate(sets), weights[:, None] * counted
                )
                for pairs in np.hsplit(entities, entities.shape[1] // 2)
            ]
        self.shape = len(weights), len(entities)
        self.positive = tuple((weights > 0).tolist())


class Scattered(Region):
    """One point in each of some cells, given on the reference cell, with a weight of one."""

    def __init__(self, msh: mesh.Mesh, cells: np.ndarray, points: np.ndarray) -> None:
        # A rank with no points still tabulates, as the others do.
        sets = points[:, None] if len(cells) else np.zeros((1, 1, points.shape[1]))
        self.sides = [Side(msh, cells, None, sets, np.ones((1, 1)))]
        self.shape, self.positive = (1, len(cells)), (True,)


def _orientations(points: np.ndarray, facet: basix.CellType) -> np.ndarray:
    """Return a facet's points as each neighbour may see them, in DOLFINx's numbering.

    Set number 2 r + m is rotated r times and then mirrored m times.
    """
    if points.shape[1] < 2:
        return np.array([points, 1 - points][: 1 + points.shape[1]])
    sets, (s, t) = [], points.T
    for _ in basix.geometry(facet):
        sets += [np.c_[s, t], np.c_[t, s]]
        s, t = t, 1 - s - t * (facet == basix.CellType.triangle)
    return np.array(sets)


class Side:
    """The quadrature points as the cells on one side see them.

    Values have the shape (points, entities), with a length of one along an axis on which they do
    not vary. A basis may differ between entities: by which facet of its cell each one is, by that
    facet's orientation, and by the dof transformation that makes neighbouring cells agree (Scroggs,
    Dokken, Richardson and Wells, 2022). Entities that are alike in all three share a *variant*.

    Args:
        msh: The mesh.
        cells: The cell of each entity.
        facets: Its facet's number in that cell, or None in a cell integral.
        points: On the reference cell, by facet and then by orientation: shape (sets, points, dim).
            Cells have one set, or one each.
        weights: The quadrature weights.
    """

    def __init__(
        self, msh: mesh.Mesh, cells: np.ndarray, facets: Any, points: np.ndarray, weights: Any
    ) -> None:
        self.cells, self._facets, self._points, self._weights = cells, facets, points, weights
        self._cell, self._topology = msh.basix_cell(), msh.topology
        self._geometry = msh.ufl_domain().ufl_coordinate_element().sub_elements[0]
        self._nodes = msh.geometry.x[msh.geometry.dofmaps[0][cells]]
        self._tables: dict[tuple[Any, Derivative], np.ndarray] = {}
        self._sets, count = np.zeros(len(cells), np.int64), msh.ufl_cell().num_facets
        if facets is None:
            self._sets += np.arange(len(cells)) % len(points)
        else:
            self._sets += facets * (len(points) // count)
        if facets is not None and len(points) > count:
            msh.topology.create_entity_permutations()
            self._sets += msh.topology.get_facet_permutations().reshape(-1, count)[cells, facets]

    def reference(self, element: Any, derivative: Derivative) -> np.ndarray:
        """Tabulate an element as it is on the reference cell: (sets or 1, points or 1, nodes)."""
        if (element, derivative) not in self._tables:
            self._tables[element, derivative] = self._tabulate(element, derivative)
        return self._tables[element, derivative]

    def tables(self, field: Field, derivatives: list[Derivative]) -> tuple[np.ndarray, Any]:
        """Tabulate some derivatives of a field's basis, one below another.

        Returns:
            The table, shape (rows, nodes, variants), and each entity's variant. If all entities
            are alike on every mesh, the shape is (rows, nodes), and the second result is None.
        """
        parts, element = (
            [self.reference(field.element, d) for d in derivatives],
            field.space.element,
        )
        sets = max(map(len, parts))
        table = np.concatenate([np.broadcast_to(p, (sets, *p.shape[1:])) for p in parts], axis=1)
        if sets == 1 and not element.needs_dof_transformations:
            return table[0], None
        keys = self._sets % sets
        if element.needs_dof_transformations:
            self._topology.create_entity_permutations()
            keys += sets * self._topology.get_cell_permutation_info()[self.cells].astype(np.int64)
        keys, variants = np.unique(keys, return_inverse=True)
        table = np.ascontiguousarray(table[keys % sets].swapaxes(1, 2))
        if element.needs_dof_transformations and len(keys):
            element.T_apply(table.reshape(-1), (keys // sets).astype(np.uint32), table.shape[2])
        return table.T, variants

    def evaluate(self, field: Field, derivative: Derivative, values: np.ndarray) -> np.ndarray:
        """Evaluate a function from its dofs in each cell, shape (entities, nodes)."""
        return _combine(*self.tables(field, [derivative]), values)

    def geometry(self, terminal: Any, index: tuple[int, ...], directions: tuple[int, ...]) -> Any:
        """Evaluate one component of a geometric quantity that UFL's lowering leaves in place."""
        if isinstance(terminal, ufl.SpatialCoordinate | ufl.Jacobian):
            directions, x = (*directions, *index[1:]), self._nodes[:, :, index[0]]
            table = self.reference(self._geometry, Derivative(directions)).transpose(1, 2, 0)
            table, variants = (table, self._sets) if table.shape[2] > 1 else (table[..., 0], None)
            # Differences keep their digits on a part that lies far from the origin.
            return _combine(table, variants, x - x[:, :1] if directions else x)
        cell, facets = self._cell, self._facets
        match terminal:
            case _ if directions:
                pass
            case ufl.QuadratureWeight():
                return self._weights
            case ufl.CellOrientation():
                return 1.0  # as in FFCx
            case ufl.ReferenceCellVolume():
                return basix.cell.volume(cell)
            case ufl.ReferenceFacetVolume():
                return basix.cell.facet_reference_volumes(cell)[None, facets]
            case ufl.ReferenceNormal():
                return basix.cell.facet_outward_normals(cell)[None, facets, index[0]]
            case ufl.CellFacetJacobian():
                return basix.cell.facet_jacobians(cell)[None, facets, index[0], index[1]]
            case ufl.CellVertices():
                return self._nodes[None, :, index[0], index[1]]
            case ufl.CellEdgeVectors():
                first, second = basix.topology(cell)[1][index[0]]
                return (self._nodes[:, first, index[1]] - self._nodes[:, second, index[1]])[None]
        raise UnsupportedFormError(f"the geometric quantity {type(terminal).__name__}")

    def _tabulate(self, element: Any, derivative: Derivative) -> np.ndarray:
        sets, points, dim = self._points.shape
        if element.is_quadrature:
            if derivative.directions:
                raise UnsupportedFormError("a derivative of a quadrature Function")
            return np.eye(points)[None]
        if element.is_real:
            return np.full((1, 1, 1), float(not derivative.directions))
        which = basix.index(*map(derivative.directions.count, range(dim)))
        values = element.tabulate(len(derivative.directions), self._points.reshape(-1, dim))[which]
        table = values.reshape(sets, points, -1, element.dim)[:, :, derivative.component].copy()
        table[np.abs(table) < 1e-13] = 0.0
        for axis in 0, 1:
            if np.allclose(table, first := table.take([0], axis), rtol=0, atol=1e-13):
                table = first
        return table


def _combine(table: np.ndarray, variants: np.ndarray | None, values: np.ndarray) -> np.ndarray:
    if variants is None:
        return table @ values.T
    return np.einsum("qne,en->qe", table[..., variants], values)
