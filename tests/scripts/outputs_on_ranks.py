"""Evaluate outputs on a split mesh, and compare with the whole mesh."""

from mpi4py import MPI

import jax
import numpy as np
import ufl
from output_forms import bar, with_outputs
from small_forms import close
from state_forms import viscoelastic
from support import first

import ifol_fenicsx as ifol

jax.config.update("jax_enable_x64", True)


def smooth(function):
    size = function.function_space.value_size
    function.interpolate(lambda x: np.sin(np.outer(1 + np.arange(size), 2 * x[0] + x[1])))
    return function.x.array


def results(comm):
    problem = bar((12, 3), comm)
    u, x = np.concatenate([smooth(each) for each in problem.unknown]), problem.sample(2)

    def total(factor, strength):
        y = problem.evaluate(factor * u, x | {"strength": strength})
        return sum((each**2).sum() for each in y.values()), y

    (factor, strength), found = jax.jit(jax.grad(total, (0, 1), has_aux=True))(1.0, 2.0)
    # The factor is on this rank's dofs alone, and the strength is one number for all ranks.
    found |= {"factor": comm.allreduce(float(factor)), "strength": strength}

    plain = viscoelastic(comm)
    viscous = plain.inputs["viscous"][0]
    outputs = {"creep": ufl.dot(viscous, viscous) * ufl.dx, "wall": ifol.reaction(plain.bcs[0])}
    problem = with_outputs(plain, outputs)
    history = np.outer([1, 2, 3], smooth(problem.unknown))
    return jax.device_get(found | problem.evaluate(history, first(problem.sample(1))))


split = results(MPI.COMM_WORLD)
whole = MPI.COMM_WORLD.bcast(None if MPI.COMM_WORLD.rank else results(MPI.COMM_SELF))
for name, values in split.items():
    close(values, whole[name])
