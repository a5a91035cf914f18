"""Solve again and again on a split mesh. The argument, if any, is how often."""

import gc
import resource
import sys

import numpy as np
import ufl
from dolfinx import fem
from support import poisson

import ifol_fenicsx as ifol


def work():
    """A solve, its lift, an adjoint and a mesh's motion, on a problem that is then dropped."""
    problem = poisson(30)
    ifol.adjoint_gradient(problem, problem.unknown * ufl.dx, problem.sample(1))
    V = fem.functionspace(problem.unknown.function_space.mesh, ("Lagrange", 1, (2,)))
    ifol.Morph(V, np.arange(3), [lambda x: x[:2]])


def peak_after(count):
    for _ in range(count):
        work()
        gc.collect()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


gc.freeze()
before, after = peak_after(4), peak_after(int(sys.argv[1]) if sys.argv[1:] else 8)
print(f"from {before:.1f} to {after:.1f} MB")
assert after - before < 3
