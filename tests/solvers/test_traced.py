"""JAX's transformations of `ifol.solve` and `ifol.rollout`, against untraced calls."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import ufl
from state_forms import bdf2
from support import ROOT, first, poisson, succeed
from test_guesses import ANGLES, LOADS, elastica

import ifol_fenicsx as ifol

SCRIPTS = ROOT / "tests" / "scripts"


def difference(function, x, direction, step=1e-5):
    ends = [
        function(jax.tree.map(lambda a, d, h=h: a + h * d, x, direction)) for h in (step, -step)
    ]
    return (ends[0] - ends[1]) / (2 * step)


@pytest.mark.parametrize("engine", ["petsc", "ensemble"])
def test_the_gradient_of_a_batch_is_the_adjoints(engine):
    problem = poisson()
    x, J = problem.sample(3) | {"g": 0.5}, problem.unknown * ufl.dx
    ones = np.eye(len(x["k"][0]))
    weights = problem.integrate(J, ones, first(problem.sample(1)))

    def total(x):
        found = ifol.solve(problem, x, engine=engine)
        return jnp.sum(found.u @ weights), found

    gradient, found = jax.jit(jax.grad(total, has_aux=True))(x)
    exact = ifol.adjoint_gradient(problem, J, x)
    exact["g"] = exact["g"].sum()
    for name in x:
        np.testing.assert_allclose(gradient[name], exact[name], atol=1e-4 * abs(exact[name]).max())
    np.testing.assert_allclose(found.u, ifol.solve(problem, x).u, atol=1e-5)
    assert found.converged.tolist() == [True] * 3
    assert (found.iterations > 0).all()
    assert (found.error_estimate < 1e-8).all()
    assert not found.fallback.any()


def test_a_guess_picks_the_branch_that_is_differentiated_twice(x64):
    problem, s = elastica()
    middle, shape = np.argmin(abs(s - 0.5)), 1.5 * np.sin(np.pi * s)

    def angle(load, side=-1.0):
        return ifol.solve(problem, {"load": load}, guess=side * shape).u[middle]

    sides, load, h = np.array([1.0, -1.0, -1.0, 1.0]), LOADS["load"][1], 1e-2
    np.testing.assert_allclose(jax.vmap(angle)(LOADS["load"], sides), sides * ANGLES, rtol=1e-5)
    assert jax.jit(lambda side: angle(load, side))(1.0) == pytest.approx(ANGLES[1], rel=1e-5)
    curvature = (angle(load + h) - 2 * angle(load) + angle(load - h)) / h**2
    assert jax.hessian(angle)(load) == pytest.approx(curvature, rel=1e-4)


@pytest.mark.parametrize("engine", ["petsc", "ensemble"])
def test_a_rollout_has_derivatives_in_its_schedule_and_its_states(engine, x64):
    problem = bdf2()
    point = {"old": problem.sample(2)["old"], "t": 0.1}, {"f": np.array([0.2, 0.9, 0.4])}

    def value(point):
        found = ifol.rollout(problem, point[0], 3, schedule=point[1], states=True, engine=engine)
        return (found.u**2).sum() + (found.states["older"] ** 3).sum() + found.states["wall"].sum()

    direction = jax.tree.map(lambda a: np.cos(7 * a), point)
    found, gradient = jax.value_and_grad(value)(point)
    slope = sum(map(np.vdot, jax.tree.leaves(gradient), jax.tree.leaves(direction)))
    assert found == pytest.approx(value(point), rel=1e-12)
    assert slope == pytest.approx(difference(value, point, direction, 1e-4), rel=1e-5)


def test_a_traced_failure_raises_or_is_marked():
    problem = poisson()
    x = problem.sample(3) | {"g": 0.5}
    x["k"][1] = 0.0

    def solve(f, throw=True):
        return ifol.solve(problem, x | {"f": f}, throw=throw)

    with pytest.raises(ifol.SolveError, match="1 of 3 samples were not solved"):
        jax.grad(lambda f: solve(f).u.sum())(x["f"])
    with pytest.raises(jax.errors.JaxRuntimeError, match="1 of 3 samples were not solved"):
        jax.block_until_ready(jax.jit(solve)(x["f"]))
    found, slope = jax.jvp(lambda f: solve(f, False), [x["f"]], [np.ones(3)])
    assert found.converged.tolist() == [True, False, True]
    assert np.isnan(found.u[1]).all()
    assert np.isfinite(slope.u[::2]).all()
    assert np.isnan(slope.u[1]).any()


def test_a_gradient_under_shard_map():
    succeed(sys.executable, SCRIPTS / "sharded.py", JAX_NUM_CPU_DEVICES="2")


def test_derivatives_on_an_unevenly_split_mesh():
    succeed(sys.executable, SCRIPTS / "uneven_ranks.py", ranks=2, PJRT_NPROC="4")
