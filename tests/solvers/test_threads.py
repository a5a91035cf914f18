"""Calls from several threads at once give the answers that they give one after another."""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import ufl
from dolfinx import fem, jit
from support import first, poisson

import ifol_fenicsx as ifol


@pytest.fixture(autouse=True)
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def at_once(calls):
    with ThreadPoolExecutor(4) as pool:
        return [job.result(timeout=200) for job in [pool.submit(call) for call in calls]]


def calls_on(problem):
    J, samples = problem.unknown * ufl.dx, problem.sample(4)
    u = np.linspace(0, 1, len(problem.unknown.x.array))
    options = {"ksp_type": "cg", "pc_type": "jacobi"}
    kinds = (
        lambda x: ifol.adjoint_gradient(problem, J, x)["k"],
        lambda x: ifol.adjoint_gradient(problem, J, x, engine="ensemble")["f"],
        lambda x: ifol.solve(problem, x, petsc_options=options).u,
        lambda x: problem.integrate(J, ifol.solve(problem, x).u, x),
        lambda x: problem.derive(problem.inputs["k"][0], u, x).x.array.copy(),
        lambda x: jax.grad(lambda x: problem.residual(u, x) @ u)(x)["f"],
    )
    return [lambda f=f, i=i: f(first(samples, i)) for i in range(4) for f in kinds]


def test_two_new_problems_serve_four_threads():
    def calls():
        pairs = zip(calls_on(poisson()), calls_on(poisson(backend="dolfinx")), strict=True)
        return [call for pair in pairs for call in pair]

    for found, call in zip(at_once(calls()), calls(), strict=True):
        np.testing.assert_allclose(found, call(), rtol=1e-6, atol=1e-12)


def test_a_distribution_may_reuse_a_function_for_several_problems():
    original = poisson()
    k = original.inputs["k"][0]
    scratch = fem.Function(k.function_space)

    def draw(rng):
        scratch.x.array[:] = rng.uniform()
        time.sleep(0.001)
        return scratch

    problems = [
        ifol.Problem(original.form, original.unknown, inputs={"k": (k, draw)}) for _ in "ab"
    ]
    calls = [lambda i=i: problems[i % 2].sample(3, seed=i)["k"] for i in range(8)]
    np.testing.assert_array_equal(at_once(calls), [call() for call in calls])


def test_what_a_problem_keeps_is_made_once():
    problem = poisson()._discrete
    found = at_once([lambda: problem.cached("key", lambda: time.sleep(0.01) or object())] * 4)
    assert len(set(found)) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux gives a thread its own directory.")
def test_compiling_leaves_the_working_directory_of_other_threads(tmp_path, monkeypatch):
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (tmp_path, "Empty."))
    problem, seen = poisson(), {os.getcwd()}
    with ThreadPoolExecutor(1) as pool:
        if pool.submit(os.unshare, os.CLONE_FS).exception():
            pytest.skip("This container forbids unshare.")
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(
            problem.integrate, problem.unknown * ufl.dx, problem.unknown, problem.sample(1)
        )
        while not job.done():
            seen.add(os.getcwd())
            time.sleep(0.005)
    assert job.result() == 0
    assert list(tmp_path.glob("libffcx*"))
    assert len(seen) == 1
