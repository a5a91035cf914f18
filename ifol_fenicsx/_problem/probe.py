"""The unknown's values at points, as a JAX function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from dolfinx import fem, geometry

from ifol_fenicsx._forms.fields import Field
from ifol_fenicsx._problem.arrays import real_array
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._runtime.collective import extent, largest, together
from ifol_fenicsx._runtime.pytree import precision
from ifol_fenicsx._runtime.ranks import counted_once

# A point may be this far outside the mesh, as a fraction of the mesh's size.
_TOLERANCE = 1e-9


def probe(problem: DiscreteProblem, points: Any) -> Callable[[Any], jax.Array]:
    """Return what `Problem.probe` does. Collective."""
    size = len(problem.guess)
    with together(problem.comm):
        if any(field.element.is_quadrature for field in problem.fields):
            raise ValueError("A quadrature element has no values between its points.")
        if problem.geometry and not all(f.element.pullback.is_identity for f in problem.fields):
            raise ValueError(
                "With geometry=, the values of a field in H(div) or H(curl) depend on the mesh's "
                "shape, which probe is not given. Evaluate problem.function(u, x) instead."
            )
    points, cells = locate_points(problem, points, "probe")
    tables = [
        (f.dofs[f.cells[np.maximum(cells, 0)]], _basis(f, points, cells)) for f in problem.fields
    ]

    @jax.jit
    def gather(u: jax.Array) -> jax.Array:
        u = problem.ranks.ghosted(problem.in_solvers_order(u))
        parts = [
            jnp.einsum(
                "...pnc,pnv->...pcv", u[..., dofs], basis.astype(u.dtype), precision="highest"
            )
            for dofs, basis in tables
        ]
        flat = [part.reshape(*part.shape[:-2], part.shape[-2] * part.shape[-1]) for part in parts]
        values = problem.ranks.allreduce(jnp.concatenate(flat, axis=-1))
        return values if problem.unknown.ufl_shape else values[..., 0]

    def at_points(u: Any) -> jax.Array:
        u = jnp.asarray(u, precision())
        if u.shape[-1:] != (size,):
            raise ValueError(f"u must have the shape (..., {size}), but it has {u.shape}.")
        return counted_once(problem.comm, problem.ranks.run(gather, u))

    return at_points


def locate_points(
    problem: DiscreteProblem, points: Any, what: str
) -> tuple[np.ndarray, np.ndarray]:
    """Check a user's points. Collective.

    Returns:
        Their three coordinates, and a cell that holds each on the one rank that answers for it.
        On the other ranks that cell is -1.
    """
    mesh, comm = problem.weak.mesh, problem.comm
    with together(comm):
        points = real_array(points, "points is").astype(np.float64)
        if points.ndim != 2 or points.shape[1] not in (mesh.geometry.dim, 3):
            raise ValueError(
                f"The points of {what} must have the shape (n, {mesh.geometry.dim}), "
                f"not {points.shape}."
            )
    points, dim = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), mesh.topology.dim
    slack = _TOLERANCE * np.ptp(extent(comm, mesh.geometry.x), axis=0).max()
    tree, cells = geometry.bb_tree(mesh, dim, padding=slack), np.full(len(points), -1, np.int32)
    candidates = geometry.compute_collisions_points(tree, np.nan_to_num(points, nan=1e300))
    for number, point in enumerate(points):
        if len(near := candidates.links(number)):
            squares = geometry.squared_distance(mesh, dim, near, np.tile(point, (len(near), 1)))
            cells[number] = near[squares.argmin()] if squares.min() <= slack**2 else -1
    owners = largest(comm, np.where(cells < 0, -1, comm.rank))
    if len(outside := np.flatnonzero(owners < 0)):
        where = points[outside[0], : mesh.geometry.dim].tolist()
        raise ValueError(
            f"Point {outside[0]}, at {where}, is outside the mesh. Move it inside, in {what}."
        )
    return points, np.where(owners == comm.rank, cells, -1)


def _basis(field: Field, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the basis functions of each point's cell there, shape (points, nodes, values)."""
    function = fem.Function(field.space)
    values = np.zeros((len(points), field.cells.shape[1], field.space.value_size))
    for cell in np.unique(cells[cells >= 0]):
        here = np.flatnonzero(cells == cell)
        for number, node in enumerate(field.cells[cell]):
            function.x.array[node] = 1.0
            values[here, number] = function.eval(points[here], cells[here]).reshape(len(here), -1)
            function.x.array[node] = 0.0
    return values
