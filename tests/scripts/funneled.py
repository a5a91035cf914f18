"""Compute on a split mesh where only the main thread may call MPI, and watch who does."""

import threading

from mpi4py import MPI

import jax
import numpy as np
import pytest
from support import poisson

from ifol_fenicsx._runtime.ranks import Ranks

assert MPI.Query_thread() == MPI.THREAD_FUNNELED
callers = []


def watched(method):
    def call(*arguments):
        callers.append(threading.current_thread())
        return method(*arguments)

    return call


Ranks.add, Ranks.add_copies = watched(Ranks.add), watched(Ranks.add_copies)
problem = poisson(held=False)
x, ranks = problem.sample(2), problem._discrete.ranks
# A large product sends what follows it to XLA's own threads.
assert (ranks.run(jax.jit(lambda a: ranks.allreduce(a @ a)), np.ones((256, 256), "f")) == 512).all()
with jax.enable_x64(True):
    residual = np.asarray(problem.residual(x["k"], x))[:, : ranks.owned]
# The test functions sum to one, which leaves the load.
np.testing.assert_allclose(ranks.add(residual.sum(axis=1)), -x["f"], rtol=1e-12)
with pytest.raises(Exception, match="Import ifol_fenicsx or mpi4py"):
    jax.jit(ranks.allreduce)(np.ones(3)).block_until_ready()
with pytest.raises(Exception, match="Import ifol_fenicsx or mpi4py"):
    jax.grad(lambda f: problem.residual(x["k"], x | {"f": f}).sum())(1.0)
assert len(callers) >= 3
assert set(callers) == {threading.main_thread()}
print("passed")
