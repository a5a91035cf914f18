"""Compare problems on a split mesh with the fingerprints of whole ones."""

from importlib.util import find_spec

from mpi4py import MPI

from constrained_forms import neumann, periodic
from fingerprint_forms import bottom, compared, moments, plate, recorded, square
from state_forms import newmark

import ifol_fenicsx as ifol

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF


def tied(comm):
    plain = neumann(comm=comm, backend="dolfinx")
    options = {"mpc": periodic(plain.unknown.function_space), "nullspace": [plain.unknown.copy()]}
    options["nullspace"][0].x.array[:] = 1.0
    return ifol.Problem(plain.form, plain.unknown, inputs=plain.inputs, **options)


makers = [
    lambda comm: plate(square(9, comm=comm), degree=3),
    lambda comm: plate(square(2, "quadrilateral", comm)),
    lambda comm: moments(square(6, comm=comm), "N1curl", 2),
    lambda comm: newmark(comm=comm)[0],
]
for make in [*makers, tied] if find_spec("dolfinx_mpc") else makers:
    split = make(WORLD)
    record = recorded(split)
    assert WORLD.allgather(record) == [record] * WORLD.size
    for found in compared(recorded(make(SELF)), split), compared(record, make(SELF)):
        assert found.exact and found.same_mesh and found.same_distributions, vars(found)

record = recorded(plate(square(16)))
assert not compared(record, plate(square(11, comm=WORLD))).differences
for n in 11, 16:
    assert compared(record, plate(square(n, comm=WORLD), flux=bottom)).differences
