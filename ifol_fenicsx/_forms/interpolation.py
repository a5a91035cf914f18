"""Interpolation of UFL expressions, written as linear forms so that every back end can do it.

An element's dofs are linear functionals of a function's values at some points of each cell. Tested
with a quadrature element on those points, f q / |det J| dx assembles to the values of f there, and
a sparse matrix takes those to the dofs. A dof that cells share is taken from the last of them, as
in `Function.interpolate`.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients, extract_type

from ifol_fenicsx._forms.fields import Field, cell_dofs, leaves, split_fields
from ifol_fenicsx._forms.functions import take
from ifol_fenicsx._forms.pull_back import piola
from ifol_fenicsx._forms.quadrature import explicit, same_rule
from ifol_fenicsx._runtime.ranks import Ranks


@dataclass(frozen=True, eq=False)
class PointValues:
    """Those parts of some expressions that are evaluated at one set of points.

    Attributes:
        form: Assembles to their values.
        like: A Function in the space of its test function.
        matrices: For each expression, the map from those values to this rank's share of its dofs.
    """

    form: ufl.Form
    like: fem.Function
    matrices: dict[str, Any]


class _Part(NamedTuple):
    name: str
    field: Field
    components: list[Any]
    shares: np.ndarray


def interpolation_forms(
    wanted: Mapping[str, tuple[Any, fem.FunctionSpace]], what: str, shared: bool = True
) -> list[PointValues]:
    """Prepare to interpolate each expression in its space. Collective.

    Parts with the same points share a form, and so the work on their common subexpressions.
    Unless `shared`, each rank gets the whole of each dof in its own cells, and not a share.
    """
    groups: dict[bytes, tuple[Any, list[_Part]]] = {}
    for name, (expression, V) in wanted.items():
        mesh, label = V.mesh, f"{what}[{name!r}]"
        for (operand,) in (
            each.ufl_operands for each in extract_type(expression, ufl.classes.Grad)
        ):
            if isinstance(operand, fem.Function) and operand.ufl_element().is_quadrature:
                raise ValueError(
                    f"{label} differentiates a quadrature Function, which has values at points "
                    "only. Give that Function a Lagrange or discontinuous element."
                )
        components = list(_on_reference_cell(expression, V.ufl_element(), mesh.ufl_domain()))
        mine = np.zeros(fem.Function(V).x.array.size)
        mine[cell_dofs(V)[: _owned_cells(mesh)]] = 1.0
        shares = mine / np.maximum(Ranks(V).add_copies(mine), 1.0) if shared else mine
        for field in split_fields(V):
            count = field.dofs.shape[1] * field.element.reference_value_size
            part, components = _Part(name, field, components[:count], shares), components[count:]
            rule = _rule(part, label)
            key = np.c_[rule[0], rule[1]].round(12).tobytes()
            groups.setdefault(key, (rule, []))[1].append(part)
    found = (_point_values(points, weights, parts) for (points, weights), parts in groups.values())
    return [each for each in found if each is not None]


def quadrature_rules(expression: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the points and weights of each quadrature Function in an expression."""
    elements = (e for each in extract_coefficients(expression) for e in leaves(each.ufl_element()))
    return [each.custom_quadrature() for each in elements if each.has_custom_quadrature]


def default_space(expression: Any, fields: Sequence[Field]) -> fem.FunctionSpace:
    """Return the space of an expression's quadrature Functions, or of some fields' gradients."""
    mesh = fields[0].space.mesh
    if rules := quadrature_rules(expression):
        given = {"points": rules[0][0], "weights": rules[0][1]}
        element = basix.ufl.quadrature_element(mesh.basix_cell(), expression.ufl_shape, **given)
        return fem.functionspace(mesh, element)
    degree = max(field.element.degree for field in fields) - mesh.ufl_cell().is_simplex
    return fem.functionspace(mesh, ("DG", max(degree, 0), expression.ufl_shape))


def _on_reference_cell(expression: Any, element: Any, domain: ufl.Mesh) -> Iterator[Any]:
    """Yield the components that an element's dofs are functionals of, in its fields' order."""
    if element.is_mixed:
        first = 0
        for sub in element.sub_elements:
            shape = sub.pullback.physical_value_shape(sub, domain)
            numbers = first + np.arange(int(np.prod(shape))).reshape(shape)
            yield from _on_reference_cell(take(expression, numbers), sub, domain)
            first += numbers.size
    elif element.is_symmetric:
        # Only the lower triangle is stored, row by row.
        for i, j in zip(*np.tril_indices(expression.ufl_shape[0]), strict=True):
            yield expression[int(i), int(j)]
    else:
        J, inverse = ufl.Jacobian(domain), ufl.JacobianInverse(domain)
        mapped = piola(expression, element, inverse, J, 1 / ufl.JacobianDeterminant(domain), domain)
        yield from (mapped[index] if index else mapped for index in np.ndindex(mapped.ufl_shape))


def _rule(part: _Part, label: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a field's interpolation points, with weights that its expression's Functions allow."""
    element, rules = part.field.element, quadrature_rules(ufl.as_vector(part.components))
    if element.is_quadrature:
        points, weights = element.custom_quadrature()
    else:
        if element.is_real:
            points = basix.geometry(element.cell_type).mean(axis=0, keepdims=True)
        elif element.basix_element.interpolation_nderivs:
            raise ValueError(f"{label} is in a space whose dofs are derivatives. Use another.")
        else:
            points = element.basix_element.points
        weights = rules[0][1] if rules else np.ones(len(points))
    for rule in rules:
        if not same_rule(rule, (points, weights)):
            raise ValueError(
                f"{label} uses a quadrature Function, which has no value at the points of this "
                "input's element. Give both the same quadrature element."
            )
    if not weights.all():
        raise ValueError(f"{label} has a quadrature weight of zero. Leave that point out.")
    return np.array(points), np.array(weights)


def _point_values(
    points: np.ndarray, weights: np.ndarray, parts: list[_Part]
) -> PointValues | None:
    mesh, components = parts[0].field.space.mesh, [c for part in parts for c in part.components]
    element = basix.ufl.quadrature_element(
        mesh.basix_cell(), (len(components),), points=points, weights=weights
    )
    like = fem.Function(fem.functionspace(mesh, element))
    integrand = ufl.dot(ufl.as_vector(components), ufl.TestFunction(like.function_space))
    if isinstance(integrand, ufl.classes.Zero):
        return None
    dx = ufl.dx(mesh, metadata=explicit(points, weights))
    form = integrand / abs(ufl.JacobianDeterminant(mesh)) * dx
    # By cell, component and point, where each value is in the assembled vector.
    places = cell_dofs(like.function_space).reshape(-1, len(points), len(components)).swapaxes(1, 2)
    matrices, first = dict[str, Any](), 0
    for part in parts:
        mine = places[:, first : (first := first + len(part.components))]
        matrix = _to_dofs(part, mine, weights, like.x.array.size)
        matrices[part.name] = matrices[part.name] + matrix if part.name in matrices else matrix
    return PointValues(form, like, matrices)


def _to_dofs(part: _Part, places: np.ndarray, weights: np.ndarray, size: int) -> Any:
    """Return the map from an assembled vector to one field's dofs."""
    field, mesh = part.field, part.field.space.mesh
    element, cells = field.element, field.cells[: _owned_cells(mesh)]
    last = np.full(len(field.dofs), -1)
    np.maximum.at(last, cells.ravel(), np.arange(cells.size))
    nodes = np.flatnonzero(last >= 0)
    cell, local = np.divmod(last[nodes], cells.shape[1])
    plain = element.is_quadrature or element.is_real
    table = np.eye(len(weights)) if plain else element.basix_element.interpolation_matrix
    table = table / np.tile(weights, element.reference_value_size)
    if not plain and field.space.element.needs_dof_transformations:
        mesh.topology.create_entity_permutations()
        turns = mesh.topology.get_cell_permutation_info()[: len(cells)]
        tables = np.tile(table, (len(cells), 1, 1))
        if len(cells):
            field.space.element.Tt_inv_apply(tables.reshape(-1), turns, table.shape[1])
        rows = scipy.sparse.coo_array(tables[cell, local])
    else:
        rows = scipy.sparse.csr_array(table)[local].tocoo()
    places = places.reshape(len(places), field.dofs.shape[1], table.shape[1])
    dofs, columns = field.dofs[nodes[rows.row]], places[cell[rows.row], :, rows.col]
    entries = (rows.data[:, None] * part.shares[dofs]).ravel(), (dofs.ravel(), columns.ravel())
    return scipy.sparse.csr_array(entries, shape=(len(part.shares), size))


def _owned_cells(mesh: Any) -> int:
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)
