"""The life of PETSc's objects: one thread uses them at a time, and parallel ones are collected.

Destroying a parallel object is collective, but Python drops it at another time on each rank. So
petsc4py only notes it on its communicator, until all ranks ask for a collection there. A mesh's own
communicator goes with the mesh, so objects are made on one that lasts, and later work on any
problem collects those of the problems that were dropped.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy

from mpi4py import MPI

import numpy as np
from dolfinx import cpp, fem
from petsc4py import PETSc

from ifol_fenicsx._runtime.threads import host_lock

_lasting: list[MPI.Comm] = []


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """Return the communicator on which to make objects for the ranks of another. Collective."""
    if comm.size == 1:
        return MPI.COMM_SELF
    for each in _lasting:
        if each.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return each
    _lasting.append(comm.Dup())
    return _lasting[-1]


@contextmanager
def petsc_work(comm: MPI.Comm) -> Iterator[None]:
    """Have PETSc to this thread, after destroying what all ranks have dropped. Collective."""
    with host_lock:
        if comm.size > 1:
            PETSc.garbage_cleanup(lasting(comm))
        yield


def empty_matrix(form: fem.Form) -> PETSc.Mat:
    """Return the storage for a bilinear form. Collective."""
    pattern = fem.create_sparsity_pattern(form)
    # A dof that no integral touches must still have a place on the diagonal.
    pattern.insert_diagonal(np.arange(pattern.index_map(0).size_local, dtype=np.int32))
    pattern.finalize()
    # Python would never free the handle that DOLFINx returns here, so a second one takes over.
    leaked = cpp.la.petsc.create_matrix(lasting(form.mesh.comm), pattern, None)
    matrix = copy(leaked)
    leaked.destroy()
    return matrix
