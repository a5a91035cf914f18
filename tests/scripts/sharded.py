"""Differentiate host work with the samples on two devices, and a load that they share."""

import jax
import numpy as np
from support import poisson

import ifol_fenicsx as ifol

problem = poisson(3, backend="dolfinx")
k, devices = problem.sample(4)["k"], jax.make_mesh((2,), ("samples",))


def energies(k, f):
    return (ifol.solve(problem, {"k": k, "f": f, "g": 0.0}).u ** 2).sum(axis=1)


def total(k, f):
    by_sample = jax.P("samples")
    return jax.shard_map(energies, in_specs=(by_sample, jax.P()), out_specs=by_sample)(k, f).sum()


# The solution is proportional to f / k.
exact, gradient = energies(k, 2.0), jax.grad(total, (0, 1))
for function in gradient, jax.jit(gradient):
    with jax.set_mesh(devices):
        in_k, in_f = function(jax.device_put(k, jax.P("samples")), 2.0)
    np.testing.assert_allclose((np.asarray(in_k) * k).sum(axis=1), -2 * exact, rtol=1e-4)
    np.testing.assert_allclose(in_f, exact.sum(), rtol=1e-4)
