"""Problems of other kinds and in other units train with no setting touched."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import NETWORK_ALONE, build, draft_alone, errors

import ifol_fenicsx as ifol


def field_errors(problem, u, exact):
    parts = [field.dofs.ravel() for field in problem._discrete.fields]
    return [errors(np.asarray(u)[:, dofs], exact[:, dofs]).mean() for dofs in parts]


def rescaled(length, origin, stiffness, base, rise, sign):
    """Advection and conduction with an inlet and Robin walls, in units that the arguments set."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 14, 14)
    V = fem.functionspace(msh, ("Lagrange", 1))
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    msh.geometry.x[:, :2] = origin + length * msh.geometry.x[:, :2]
    T, k, inlet, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    h, speed = fem.Constant(msh, 1.0), 20 * stiffness / length
    F = (speed * T.dx(0) * v + k * ufl.inner(ufl.grad(T), ufl.grad(v))) * ufl.dx
    F += h * (T - base) * v * ufl.ds
    box = (origin, origin), (origin + length, origin + length)
    inputs = {
        "inlet": (inlet, ifol.fourier(base + rise / 2, base + rise, sharpness=1, box=box)),
        "k": (k, ifol.fourier(0.1 * stiffness, stiffness, box=box)),
        "h": (h, ifol.uniform(0.1 * stiffness / length, stiffness / length)),
    }
    return ifol.Problem(sign * F, T, bcs=[fem.dirichletbc(inlet, left)], inputs=inputs)


@pytest.mark.parametrize("preset", ["default", NETWORK_ALONE], ids=["basis", "field"])
def test_units_do_not_matter(preset):
    found = []
    for units in (1.0, 0.0, 1.0, 0.0, 1.0, 1), (0.06, 12.0, 2e11, 300.0, 20.0, -1):
        problem = rescaled(*units)
        op = ifol.train(problem, steps=120, preset=preset, progress=False)
        x = problem.sample(12)
        exact = ifol.solve(problem, x).u - units[3]
        predictions = op.predict(x, project=False), op.predict(x)
        found.append([errors(u - units[3], exact).mean() for u in predictions])
        held = problem.bcs[0].dof_indices()[0]
        assert (predictions[1][:, held] == x["inlet"][:, held].astype(np.float32)).all()
    assert found[1][0] == pytest.approx(found[0][0], rel=0.3)
    assert found[1][1] < 2 * found[0][1] + 1e-5 < 0.005


@pytest.mark.parametrize("order", [1, -1])
def test_the_order_and_the_sign_of_the_equations_do_not_matter(order):
    """A trapezoidal step of a wave, in displacement and velocity."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
    P1 = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([P1, P1]))
    w, c = fem.Function(W), fem.Function(fem.functionspace(msh, P1))
    (u, v), (p, q), dt = ufl.split(w), ufl.TestFunctions(W)[::order], 0.05
    force = c * ufl.inner(ufl.grad(u), ufl.grad(q)) / 2 - ufl.SpatialCoordinate(msh)[0] * q
    F = (order * (u - dt / 2 * v) * p + v / dt * q + force) * ufl.dx
    problem = ifol.Problem(F, w, inputs={"c": (c, ifol.fourier(1, 100))})
    with draft_alone():
        op, x = ifol.train(problem, steps=4, progress=False), problem.sample(4)
    assert max(field_errors(problem, op.predict(x), ifol.solve(problem, x).u)) < 1e-3


@pytest.mark.parametrize(
    ("form", "where", "bounds"),
    [("thermoelasticity", "square:11", [0.02, 0.002]), ("stokes", "square:7", [0.03, 0.05])],
)
def test_mixed_problems_are_predicted_and_corrected(form, where, bounds):
    problem = build(form, where)
    op, x = ifol.train(problem, steps=60, progress=False), problem.sample(4)
    exact = ifol.solve(problem, x).u
    np.testing.assert_array_less(field_errors(problem, op.predict(x, project=False), exact), bounds)
    np.testing.assert_array_less(field_errors(problem, op.predict(x), exact), 0.002)
    solution = op.solve(x, rtol=1e-6)
    np.testing.assert_array_less(field_errors(problem, solution.u, exact), 2e-6)
    assert not solution.fallback.any()
