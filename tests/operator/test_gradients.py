"""Gradients of functionals: the adjoint, the operator, and JAX through the corrected solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem
from support import assign, build, errors, first, poisson

import ifol_fenicsx as ifol


def functional(problem):
    """One that depends on each input explicitly, and on the unknown's gradient and trace."""
    u = problem.unknown
    explicit = sum(ufl.inner(target, target) for target, _ in problem.inputs.values())
    return (ufl.inner(ufl.grad(u), ufl.grad(u)) + explicit / 1e3) * ufl.dx + ufl.inner(
        u, u
    ) * ufl.ds


@pytest.mark.parametrize(
    "form", ["diffusion", "advection_diffusion", "elasticity", "thermoelasticity"]
)
def test_the_adjoint_passes_a_taylor_test(form):
    problem = build(form, "square:7")
    J, samples = functional(problem), problem.sample(2)
    x, compiled = first(samples), fem.form(functional(problem))
    gradient = ifol.adjoint_gradient(problem, J, x)

    def value(x):
        problem.unknown.x.array[:] = ifol.solve(problem, x).u
        assign(problem, x)
        return fem.assemble_scalar(compiled)

    for name in x:
        step = samples[name][1] - x[name]
        slope = np.vdot(gradient[name], step)
        left = [
            abs(value(x | {name: x[name] + h * step}) - value(x) - h * slope) for h in (1e-2, 1e-3)
        ]
        assert np.log10(left[0] / left[1]) == pytest.approx(2, abs=0.1), name


def test_the_operators_gradient_approaches_the_adjoint(diffusion):
    problem = diffusion.problem
    J, x = [problem.unknown * ufl.dx, functional(problem)], problem.sample(3, seed=1)
    exact = ifol.adjoint_gradient(problem, J, x)
    for rtol, bound in (None, 1e-2), (1e-4, 1e-4), (1e-8, 1e-8):
        for found, wanted in zip(diffusion.gradient(J, x, rtol=rtol), exact, strict=True):
            assert errors(found["k"], wanted["k"]).max() < bound


def test_jax_differentiates_the_corrected_solve_in_every_input(x64):
    problem = poisson()
    op, x = ifol.train(problem, steps=0, progress=False), first(problem.sample(1))
    u = problem.unknown
    weights = fem.assemble_vector(fem.form(ufl.TestFunction(u.function_space) * ufl.dx)).array

    def integral(x):
        return jnp.dot(weights, op.predict(x, rtol=1e-9))

    exact = ifol.adjoint_gradient(problem, u * ufl.dx, x)
    for found in (jax.jit(jax.grad(integral))(x), op.gradient(u * ufl.dx, x, rtol=1e-9)):
        for name in x:
            np.testing.assert_allclose(found[name], exact[name], atol=1e-7 * abs(exact[name]).max())
    slope = jax.jvp(integral, [x], [x])[1]
    assert slope == pytest.approx(sum(np.vdot(exact[name], x[name]) for name in x), rel=1e-6)


def test_a_bad_functional_is_named(diffusion):
    x = diffusion.problem.sample(1)
    with pytest.raises(TypeError, match="a form with a test function"):
        diffusion.gradient(diffusion.problem.form, x)
    with pytest.raises(ValueError, match="another mesh"):
        diffusion.gradient(poisson().unknown * ufl.dx, x)


@pytest.fixture(scope="module")
def kelvin():
    """Nonlinear conduction, in which the rise is a small part of the temperature."""
    domain = ifol.read_mesh("square:7")
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    T, k, q = fem.Function(V), fem.Function(V), fem.Constant(domain.mesh, 1.0)
    T.x.array[:] = 300
    v = ufl.TestFunction(V)
    F = (k * ufl.exp(T - 300) * ufl.inner(ufl.grad(T), ufl.grad(v)) - q * v) * ufl.dx(degree=2)
    inputs = {"k": (k, ifol.fourier(0.1, 1.0)), "q": (q, ifol.uniform(0.5, 3))}
    return ifol.Problem(
        F, T, bcs=[fem.dirichletbc(300.0, domain.dofs(V, "left"), V)], inputs=inputs
    )


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_gradient_meets_its_own_tolerance_on_the_way_to_an_optimum(kelvin, noise):
    """With noise the misfit stays large, and its gradient in q vanishes by cancellation alone."""
    T, best = kelvin.unknown, first(kelvin.sample(1, seed=3))
    data = fem.Function(T.function_space)
    data.x.array[:] = ifol.solve(kelvin, best).u
    data.x.array[:] += noise * np.random.default_rng(0).standard_normal(len(data.x.array))
    J = [(T - data) ** 2 * ufl.dx(degree=2), (T - 300) ** 2 * ufl.dx(degree=2)]

    def slope(q):
        return ifol.adjoint_gradient(kelvin, J[0], best | {"q": q})["q"]

    optimum = scipy.optimize.brentq(slope, best["q"] / 2, best["q"] * 2, xtol=1e-10)
    x = best | {"q": optimum * (1 + 10.0 ** -np.arange(8))}
    exact = ifol.adjoint_gradient(kelvin, J, x)
    for engine, rtol in ("ensemble", 1e-2), ("ensemble", 1e-4), ("petsc", 1e-2):
        found = ifol.adjoint_gradient(kelvin, J, x, engine=engine, rtol=rtol)
        for mine, right in zip(found, exact, strict=True):
            assert errors(mine["k"], right["k"]).max() < rtol
            np.testing.assert_allclose(mine["q"], right["q"], rtol)
