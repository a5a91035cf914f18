"""Each term keeps its rule when it is merged or differentiated."""

from mpi4py import MPI

import basix.ufl
import jax
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import first
from ufl import dot, ds, dx, grad

import ifol_fenicsx as ifol

SQUARE = mesh.create_unit_square(MPI.COMM_SELF, 3, 3)


def function(element):
    return fem.Function(fem.functionspace(SQUARE, element))


def at_points(degree):
    return function(basix.ufl.quadrature_element("triangle", degree=degree))


def noise(target):
    return target, lambda rng: rng.uniform(0.5, 1.5, len(target.x.array))


@pytest.mark.parametrize("kind", ["quadrature", "macro"])
def test_gradients_are_those_of_the_discrete_form(kind, x64):
    """The input drops out of the Jacobian, and out of the functional's derivative."""
    u, k = function(("P", 1)), function(("P", 1))
    q = at_points(1) if kind == "quadrature" else function(("iso", 1))
    v = ufl.TestFunction(u.function_space)
    F = (0.01 * dot(grad(u), grad(v)) + (u * ufl.exp(k) - q) * v) * dx
    J = (u**3 + q * k) * dx
    problem = ifol.Problem(F, u, inputs={"q": noise(q), "k": noise(k)})
    x, direction = (first(problem.sample(2), number) for number in range(2))

    def value(step):
        moved = {name: x[name] + step * direction[name] for name in x}
        return problem.integrate(J, ifol.solve(problem, moved).u, moved)

    for engine in ("petsc", "ensemble"):
        gradient = ifol.adjoint_gradient(problem, J, x, engine=engine)
        slope = sum(gradient[name] @ direction[name] for name in x)
        assert slope == pytest.approx((value(1e-5) - value(-1e-5)) / 2e-5, rel=1e-7)

    state = direction["k"]
    gradients = [
        jax.grad(lambda x, each=each: each.residual(state, x) @ state)(x)
        for each in (problem, ifol.Problem(F, u, inputs=problem.inputs, backend="dolfinx"))
    ]
    for name in x:
        np.testing.assert_allclose(gradients[0][name], gradients[1][name], 1e-10)


def test_a_quadrature_unknown_imposes_its_rule_on_its_own_block_only():
    u, p = function(("P", 1)), at_points(1)
    v, r = (ufl.TestFunction(each.function_space) for each in (u, p))
    source = ufl.exp(ufl.SpatialCoordinate(SQUARE)[0])
    forms = [(u - source) * v * dx + u * v * ds, (p - u**2) * r * dx]
    problem = ifol.Problem(forms, [u, p])
    for engine in ("petsc", "ensemble"):
        found = ifol.solve(problem, {}, engine=engine).u
        u.x.array[:], p.x.array[:] = np.split(found, [len(u.x.array)])
        for form in forms:
            assert abs(fem.assemble_vector(fem.form(form)).array).max() < 1e-9


def test_terms_that_no_rule_fits_are_refused():
    u = function(("P", 1))
    v = ufl.TestFunction(u.function_space)
    with pytest.raises(ValueError, match="different rules"):
        ifol.Problem((u - at_points(1)) * v * dx - at_points(2) * v * dx, u)
    with pytest.raises(ValueError, match="only dx can integrate"):
        ifol.Problem(u * v * dx - at_points(1) * v * ds, u)
