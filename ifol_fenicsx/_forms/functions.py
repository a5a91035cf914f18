"""What a user's Function means, whichever dof order it has and whatever array it shares."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la, mesh

from ifol_fenicsx._forms.fields import cell_dofs


def is_view(function: fem.Function) -> bool:
    """Return whether a Function is a part of another, as `w.sub(0)` is."""
    return len(function.function_space.component()) > 0


def shares_values(first: object, second: object) -> bool:
    """Return whether two objects are Functions on one array, as `w` and `w.sub(0)` are."""
    return (
        isinstance(first, fem.Function)
        and isinstance(second, fem.Function)
        and first.x._cpp_object is second.x._cpp_object
    )


def is_value_of(bc: fem.DirichletBC, coefficient: object) -> bool:
    """Return whether a condition takes its values from this very object, or a view of it."""
    if isinstance(coefficient, fem.Function):
        return getattr(bc.g, "x", None) is coefficient.x._cpp_object
    return isinstance(coefficient, fem.Constant) and bc.g is coefficient._cpp_object


def values_in(V: fem.FunctionSpace, function: fem.Function, what: str) -> np.ndarray:
    """Return a copy of a Function's values in the dof order of `V`. Ghosts may be stale.

    Raises:
        ValueError: If the Function has another mesh or element.
    """
    W = function.function_space
    if W._cpp_object is V._cpp_object:
        return function.x.array.copy()
    if not same_mesh(W.mesh, V.mesh):
        raise ValueError(
            f"{what} is a Function on another mesh. Make it on the problem's mesh, or bring it "
            "there with Function.interpolate_nonmatching."
        )
    if W.ufl_element() != V.ufl_element() or W.value_shape != V.value_shape:
        raise ValueError(
            f"{what} must be a Function of {V.ufl_element()}, not {W.ufl_element()}. "
            "Interpolate it."
        )
    index_map = V.dofmap.index_map
    size = V.dofmap.index_map_bs * (index_map.size_local + index_map.num_ghosts)
    values = np.zeros(size, function.dtype)
    values[cell_dofs(V)] = function.x.array[cell_dofs(W)]
    return values


def copy_of(function: fem.Function) -> fem.Function:
    """Return a Function with the same values in an array of its own. Collective."""
    V = function.function_space
    if is_view(function):
        V = fem.functionspace(V.mesh, V.ufl_element())
    copy = fem.Function(V, name=function.name, dtype=function.dtype)
    assign(copy, function)
    return copy


def assign(copy: fem.Function, function: fem.Function) -> None:
    """Give a copy the present values of its Function, with ghosts up to date. Collective."""
    copy.x.array[:] = values_in(copy.function_space, function, function.name)
    copy.x.scatter_forward()


def with_ghosts(V: fem.FunctionSpace, values: np.ndarray) -> np.ndarray:
    """Return arrays of shape (..., dofs) whose ghosts have their owners' values. Collective."""
    if V.mesh.comm.size == 1:
        return values
    vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
    result = np.empty_like(values, order="C")
    for index in np.ndindex(values.shape[:-1]):
        vector.array[:] = values[index]
        vector.scatter_forward()
        result[index] = vector.array
    return result


def as_part_of(
    view: fem.Function, whole: fem.Function, stand_in: fem.Function
) -> ufl.core.expr.Expr | None:
    """Write a Function that shares the array of `whole` in the components of `stand_in`.

    Returns:
        None if the view is no part of `whole`.
    """
    V, W = whole.function_space, view.function_space
    start, path = list(V.component()), list(W.component())
    if path[: len(start)] != start:
        return None
    components = np.arange(V.value_size)
    for number in path[len(start) :]:
        element = V.ufl_element()
        if number >= element.num_sub_elements:
            return None
        if element.is_mixed:
            sizes = [V.sub(i).value_size for i in range(number + 1)]
            components = components[sum(sizes[:-1]) : sum(sizes)]
        elif element.is_symmetric:
            # Only the lower triangle is stored, row by row.
            stored = components.reshape(V.value_shape)[np.tril_indices(V.value_shape[0])]
            components = stored[[number]]
        else:
            components = components.reshape(element.num_sub_elements, -1)[number]
        V = V.sub(number)
    if V.ufl_element() != W.ufl_element() or not np.array_equal(cell_dofs(V), cell_dofs(W)):
        return None
    if path == start:
        return stand_in
    indices = list(np.ndindex(stand_in.ufl_shape))
    parts = np.empty(len(components), object)
    for place, component in enumerate(components):
        parts[place] = stand_in[indices[component]]
    return ufl.as_tensor(parts.reshape(view.ufl_shape).tolist()) if view.ufl_shape else parts[0]


def take(vector: Any, numbers: np.ndarray) -> Any:
    """Return the components of a UFL vector that an array numbers, in that array's shape."""
    if not np.ndim(numbers):
        return vector[int(numbers)]
    return ufl.as_tensor([take(vector, row) for row in numbers])


def same_mesh(first: mesh.Mesh, second: mesh.Mesh) -> bool:
    """Return whether this rank holds the same cells of two meshes, as if one file is read twice.

    The mesh that a problem's geometry gives shares its topology with the fixed one, and counts too.
    """
    if first.topology._cpp_object is second.topology._cpp_object:
        return True
    return (
        same_topology(first.topology._cpp_object, second.topology._cpp_object)
        and np.array_equal(first.geometry.dofmaps[0], second.geometry.dofmaps[0])
        and np.array_equal(first.geometry.x, second.geometry.x)
    )


def same_topology(first: mesh.Topology, second: mesh.Topology) -> bool:
    """Return whether two topologies number this rank's cells and vertices alike."""

    def numbering(topology: mesh.Topology) -> tuple[np.ndarray, ...]:
        vertices = topology.index_map(0)
        return topology.connectivity(topology.dim, 0).array, vertices.local_range, vertices.ghosts

    return first is second or (
        first.cell_type == second.cell_type
        and all(map(np.array_equal, numbering(first), numbering(second)))
    )
