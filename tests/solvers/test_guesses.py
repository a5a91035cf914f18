"""First guesses choose among the solutions of a nonlinear problem."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.special import ellipk

import ifol_fenicsx as ifol

ENGINES = ["petsc", "ensemble"]


def elastica(own_values=None):
    """Euler's strut with clamped ends: t'' + load sin t = 0, with t = 0 at both."""
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 40)
    V = fem.functionspace(msh, ("P", 2))
    angle, load = fem.Function(V), fem.Constant(msh, 1.0)
    W = (angle.dx(0) ** 2 / 2 + load * ufl.cos(angle)) * ufl.dx(degree=6)
    ends = fem.locate_dofs_geometrical(V, lambda x: abs(x[0] - 0.5) > 0.499)
    if own_values:
        angle.interpolate(own_values)
    # The mean load is under the critical one, which is pi^2.
    inputs = {"load": (load, ifol.uniform(1, 15))}
    problem = ifol.Problem(W, angle, bcs=[fem.dirichletbc(0.0, ends, V)], inputs=inputs)
    return problem, V.tabulate_dof_coordinates()[:, 0]


ANGLES = np.array([0.9, 1.2, 1.5, 1.8])
LOADS = {"load": 4 * ellipk(np.sin(ANGLES / 2) ** 2) ** 2}


@pytest.mark.parametrize("engine", ENGINES)
def test_a_guess_picks_the_buckled_branch(engine):
    problem, s = elastica()
    middle, signs = np.argmin(abs(s - 0.5)), np.array([1, -1, -1, 1])
    assert not ifol.solve(problem, LOADS, engine=engine).u.any()
    found = ifol.solve(
        problem, LOADS, engine=engine, guess=np.outer(1.5 * signs, np.sin(np.pi * s))
    )
    np.testing.assert_allclose(found.u[:, middle], signs * ANGLES, rtol=1e-5)
    assert not found.fallback.any()


@pytest.mark.parametrize("engine", ENGINES)
def test_the_unknowns_own_values_pick_it_too(engine):
    # They miss the Dirichlet values, which are put right without spoiling their shape.
    problem, s = elastica(lambda x: 3 + x[0] - 1.5 * np.sin(np.pi * x[0]))
    middle = np.argmin(abs(s - 0.5))
    found = ifol.solve(problem, LOADS, engine=engine)
    np.testing.assert_allclose(found.u[:, middle], -ANGLES, rtol=1e-5)
    assert not found.fallback.any()
    other = ifol.solve(problem, LOADS, engine=engine, guess=1.5 * np.sin(np.pi * s))
    np.testing.assert_allclose(other.u[:, middle], ANGLES, rtol=1e-5)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_strip_that_its_ends_shorten_buckles_to_the_guessed_side(engine):
    msh = mesh.create_rectangle(
        MPI.COMM_WORLD, [[0, 0], [1, 0.04]], [24, 1], mesh.CellType.quadrilateral
    )
    V = fem.functionspace(msh, ("P", 2, (2,)))
    u, push = fem.Function(V), fem.Constant(msh, np.zeros(2))
    F = ufl.Identity(2) + ufl.grad(u)
    strain = (F.T * F - ufl.Identity(2)) / 2
    s, y, _ = V.tabulate_dof_coordinates().T
    left, right = (np.flatnonzero(np.isclose(s, end)).astype(np.int32) for end in (0, 1))
    bcs = [fem.dirichletbc(np.zeros(2), left, V), fem.dirichletbc(push, right, V)]
    inputs = {"push": (push, ifol.uniform([-0.002, 0], [0, 0]))}
    W = ufl.inner(strain, strain) * ufl.dx(degree=4)
    problem = ifol.Problem(W, u, bcs=bcs, inputs=inputs)
    shortening = np.array([0.02, 0.025, 0.03])
    # The guess bends the strip, but leaves its ends where they were.
    bow = (
        0.09 * np.c_[np.pi * (y - 0.02) * np.sin(2 * np.pi * s), -(np.sin(np.pi * s) ** 2)].ravel()
    )
    found = ifol.solve(problem, {"push": np.outer(shortening, [-1, 0])}, engine=engine, guess=bow)
    # A clamped beam takes up all but its critical strain by bending.
    height = 2 / np.pi * np.sqrt(shortening - (np.pi * 0.04) ** 2 / 3)
    np.testing.assert_allclose(found.u[:, 1::2].min(axis=1), -height, rtol=0.03)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("value", [np.nan, 1e30])
def test_useless_values_in_the_unknown_do_no_harm(engine, value):
    problem, _ = elastica(lambda x: value * x[0] ** 2)
    assert abs(ifol.solve(problem, {"load": 5.0}, engine=engine).u).max() < 1e-10


def test_load_steps_roll_a_cantilever_into_a_circle():
    """Late in the turn a line search creeps, where full steps converge at once."""
    msh = mesh.create_interval(MPI.COMM_WORLD, 20, [0, 10])
    V = fem.functionspace(msh, ("P", 1, (3,)))
    u, moment = fem.Function(V), fem.Constant(msh, 0.0)
    c, s, a, b = ufl.cos(u[2]), ufl.sin(u[2]), 1 + u[0].dx(0), u[1].dx(0)
    W = 1e4 * (a * c + b * s - 1) ** 2 + 5e3 * (b * c - a * s) ** 2 + u[2].dx(0) ** 2 / 2
    held = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.1), V)
    energy = W * ufl.dx(degree=0) - moment * u[2] * ufl.ds
    problem = ifol.Problem(energy, u, bcs=[held], inputs={"M": (moment, ifol.uniform(0, 0.6))})
    x, guess = V.tabulate_dof_coordinates()[:, 0], None
    for load in np.pi / 5 * np.arange(1, 41) / 40:
        guess = ifol.solve(problem, {"M": load}, guess=guess).u
    np.testing.assert_allclose(guess.reshape(-1, 3)[x.argmax()], [-10, 0, 2 * np.pi], atol=1e-7)
