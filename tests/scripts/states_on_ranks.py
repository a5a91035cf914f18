"""Roll out on a split mesh, and compare with the whole mesh on each rank."""

from mpi4py import MPI

import jax
import numpy as np
from state_forms import newmark
from support import first

import ifol_fenicsx as ifol


def moments(problem, name, values):
    """Sums that no partition changes. They include each cell's ghosts, so stale ones show."""
    V = problem.inputs[name][0].function_space
    cells = V.dofmap.list[: V.mesh.topology.index_map(2).size_local]
    nodal = np.reshape(values, (len(values), -1, V.dofmap.bs))[:, cells]
    return V.mesh.comm.allreduce(np.square(nodal).sum(axis=(1, 2)))


split, whole = (newmark(comm=comm)[0] for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
x = first(split.sample(1))
found = ifol.rollout(split, x, 4, states=True)
exact = ifol.rollout(whole, first(whole.sample(1)), 4, states=True).states
for name, values in found.states.items():
    np.testing.assert_allclose(moments(split, name, values), moments(whole, name, exact[name]))
np.testing.assert_allclose(split.advance(found.u[0], x)["v0"], found.states["v0"][0], atol=1e-8)
traced = jax.jit(split.advance)(found.u[0], x)
np.testing.assert_allclose(traced["v0"], found.states["v0"][0], atol=1e-7)
