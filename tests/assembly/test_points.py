"""A kernel's list of points, summed by hand, is DOLFINx's residual."""

import basix.ufl
import jax
import numpy as np
import pytest
import ufl
from dolfinx import fem
from small_forms import grid

import ifol_fenicsx as ifol
from ifol_fenicsx._assembly.points import count_points, take_points
from ifol_fenicsx._runtime.pytree import to_device


@pytest.mark.parametrize("chunk_entries", [2**18, 2**8])
def test_the_points_sum_to_the_residual(chunk_entries, monkeypatch, x64):
    monkeypatch.setattr("ifol_fenicsx._assembly.jax.generate._CHUNK_ENTRIES", chunk_entries)
    msh = grid("triangle")
    parts = [basix.ufl.element(*each) for each in (("RT", "triangle", 2), ("DG", "triangle", 1))]
    w = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(parts)))
    k, c = fem.Function(fem.functionspace(msh, ("P", 2))), fem.Constant(msh, np.ones(2))
    (q, p), (t, v) = ufl.split(w), ufl.TestFunctions(w.function_space)
    F = (k * ufl.dot(q, t) - p**2 * ufl.div(t) + k.dx(0) * c[1] * v) * ufl.dx(degree=3)
    F += c[0] * v * ufl.ds(degree=2) + ufl.jump(p) * ufl.jump(v) * ufl.dS(degree=2)
    inputs = {"k": (k, ifol.fourier(1, 2)), "c": (c, ifol.uniform([1, 1], [2, 2]))}
    problem = ifol.Problem(F, w, inputs=inputs)
    x, u = problem.sample(2), np.random.default_rng(0).random((2, w.x.array.size))

    found = np.zeros_like(u)
    for kernel in problem._discrete.kernels:
        points = take_points(kernel, np.arange(count_points(kernel)))
        fluxes = points(points.read(x) | {None: points.unknown(u)})
        found += fluxes.reshape(2, -1) @ points.tests.matrix(u.shape[1])
        some = to_device(points.select(np.array([3, 1])), np.float64)
        in_jax = jax.jit(lambda some: some(some.read(x) | {None: some.unknown(u)}))(some)
        np.testing.assert_allclose(in_jax, fluxes[..., [3, 1]], atol=1e-12)

    w.x.array[:], k.x.array[:], c.value = u[1], x["k"][1], x["c"][1]
    np.testing.assert_allclose(found[1], fem.assemble_vector(fem.form(F)).array, atol=1e-11)
