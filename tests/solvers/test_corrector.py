"""What the corrector offers training and operators, by each of its methods."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import poisson

import ifol_fenicsx as ifol
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.corrector import Corrector

ENGINES = ["petsc", "ensemble"]


def warm_plate(offset):
    """A rise of a few degrees over an offset, through a conductivity that grows with the rise."""
    V = fem.functionspace(ifol.read_mesh("square:7").mesh, ("Lagrange", 1))
    T, v = fem.Function(V), ufl.TestFunction(V)
    f, zero = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, offset)
    F = ((1 + (T - zero) ** 2) * ufl.inner(ufl.grad(T), ufl.grad(v)) - f * v) * ufl.dx
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    bcs = [fem.dirichletbc(offset, left, V)]
    return ifol.Problem(F, T, bcs=bcs, inputs={"f": (f, ifol.uniform(2, 8))})


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("last_step", [None, 0.03])
def test_a_centred_tolerance_is_of_the_rise_in_kelvin_too(engine, last_step):
    celsius, kelvin = warm_plate(0.0), warm_plate(2930.0)
    x = celsius.sample(4)
    rise = ifol.solve(celsius, x).u
    corrector = Corrector(kelvin._discrete, engine, StoppingRule(1e-2, last_step, centred=True))
    uniform = np.full_like(rise, 2930.0)
    found = corrector.solve_checked(kelvin._discrete.check(x), None, {}, uniform)
    errors = np.linalg.norm(found.u - 2930 - rise, axis=1) / (7 * rise.std(axis=1))
    assert errors.max() < 1e-2


@pytest.mark.parametrize("engine", ENGINES)
def test_a_pull_back_equals_differences_and_counts_as_work(engine):
    problem = poisson()
    x, rng = problem.sample(3), np.random.default_rng(0)
    u = ifol.solve(problem, x).u
    c = rng.uniform(0, 1, u.shape)
    corrector = Corrector(problem._discrete, engine, StoppingRule(None))
    batch = problem._discrete.check(x)
    assert corrector.name == {"petsc": "PETSc", "ensemble": "the engine"}[engine]
    before = corrector.work
    found = corrector.pull_back(batch, u, c)
    assert corrector.work > before
    for name, values in x.items():
        change = rng.uniform(0, 1e-6, values.shape)
        slopes = (c * (ifol.solve(problem, x | {name: values + change}).u - u)).sum(axis=1)
        ours = (found[name] * change.reshape(3, -1)).sum(axis=1)
        np.testing.assert_allclose(ours, slopes, rtol=1e-3)
