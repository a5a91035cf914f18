"""What tells two problems apart, and what must not."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from constrained_forms import neumann, periodic
from dolfinx import fem, mesh
from fingerprint_forms import (
    PLATE,
    bottom,
    bump,
    compared,
    disc,
    filled,
    from_cells,
    left,
    moments,
    plate,
    recorded,
    renumbered,
    right,
    square,
    top,
    unstructured,
)
from small_forms import GENERATED

import ifol_fenicsx as ifol
from ifol_fenicsx._problem.fingerprint import legacy
from ifol_fenicsx._problem.fingerprint.record import structure


@pytest.fixture(scope="module")
def record():
    return recorded(plate(square(16)))


CHANGES = [
    ({"hot": right, "cold": left}, "fixed Dirichlet value"),
    ({"hot_value": lambda x: 3 - x[1]}, "fixed Dirichlet value"),
    ({"cold_value": lambda x: 0.01 + 0 * x[0]}, "fixed Dirichlet value"),
    ({"hot": lambda x: left(x) & (x[1] > 0.45)}, "other places"),
    ({"driven": lambda x: top(x) & (x[0] > 0.45)}, "other places"),
    ({"flux": bottom}, "another part"),
    ({"flux": lambda x: top(x) & (x[0] < 0.55)}, "another part"),
    ({"core": lambda x: x[1] < 0.55}, "another part"),
    ({"moduli": (5.0, 2.0)}, "another part"),
    ({"moduli": (2.0, 5.001)}, "fixed coefficient"),
    ({"source": lambda x: 3 - 3 * x[1]}, "fixed coefficient"),
    ({"source": lambda x: 4 * x[1]}, "fixed coefficient"),
    ({"spot": bump(0.6, 0.3)}, "fixed coefficient"),
    ({"source": PLATE["spot"], "spot": PLATE["source"]}, "fixed coefficient"),
    ({"phase": lambda x: PLATE["phase"](1 - x)}, "fixed coefficient"),
    ({"phase": lambda x: PLATE["phase"](x) ** 1.01}, "fixed coefficient"),
    ({"transposed": True}, "form has changed"),
]


@pytest.mark.parametrize(("change", "cause"), CHANGES)
def test_a_change_is_named_on_the_same_mesh_and_on_another(record, change, cause):
    for msh in square(16), unstructured(21):
        found = compared(record, plate(msh, **change))
        assert len(found.differences) == 1 and cause in found.differences[0]
        assert not found.exact


def test_other_meshes_of_one_problem_raise_no_alarm():
    meshes = [square(n) for n in (4, 7, 40)] + [square(10, "quadrilateral"), square(12, grading=2)]
    problems = [plate(msh) for msh in (*meshes, unstructured(5), unstructured(24))]
    problems.append(plate(square(6), degree=3))
    records = list(map(recorded, problems))
    for number, problem in enumerate(problems):
        for other in records[:number]:
            found = compared(other, problem)
            assert (found.differences, found.same_mesh, found.exact) == ([], False, False)
        assert compared(records[2], problem).same_distributions


def test_straight_and_curved_meshes_of_a_disc_are_of_one_domain(record):
    sides = {"hot": lambda x: x[0] < 0.16, "cold": lambda x: x[0] > 0.84}
    sides |= {"flux": lambda x: x[1] > 0.84, "driven": lambda x: x[1] < 0.16}
    fine = recorded(plate(disc(24), **sides))
    for msh in disc(3), disc(4, order=2), disc(9):
        assert compared(fine, plate(msh, **sides)).differences == []
    assert compared(record, plate(disc(24), **sides)).differences == [
        "the mesh is of another domain"
    ]


def test_a_mirrored_domain_is_another():
    def corner(side):
        whole = square(8)
        x, cells = whole.geometry.x[:, :2], whole.geometry.dofmaps[0]
        middles = x[cells].mean(axis=1)
        kept = cells[(middles[:, 1] < 0.5) | ((middles[:, 0] < 0.5) == side)]
        nodes, numbers = np.unique(kept, return_inverse=True)
        return plate(from_cells(x[nodes], numbers.reshape(kept.shape)))

    assert "another domain" in compared(recorded(corner(True)), corner(False)).differences[0]


def test_the_faces_of_a_thin_part_are_told_apart():
    def strip(n, **changes):
        msh = mesh.create_unit_square(MPI.COMM_SELF, n, 1)
        problem_on = {"flux": lambda x: x[1] > 0.009} | changes
        msh.geometry.x[:, 1] *= 0.01
        return plate(msh, **problem_on)

    record = recorded(strip(20))
    assert compared(record, strip(33)).differences == []
    assert "another part" in compared(record, strip(33, flux=bottom)).differences[0]


def test_only_the_same_discrete_problem_is_exact(record):
    for problem in plate(square(16)), plate(renumbered(square(16)), tag=7):
        found = compared(record, problem)
        assert found.exact and found.same_mesh and found.same_distributions
    for problem in (
        plate(square(16), degree=2),
        plate(square(16), quadrature=3),
        plate(renumbered(square(16), turned=True)),
    ):
        found = compared(record, problem)
        assert (found.differences, found.same_mesh, found.exact) == ([], True, False)
    nudged = square(16)
    nudged.geometry.x[100, 0] += 1e-7
    flipped = mesh.create_unit_square(MPI.COMM_SELF, 16, 16, diagonal=mesh.DiagonalType.left)
    x, cells = nudged.geometry.x[:, :2].round(5), nudged.geometry.dofmaps[0].copy()
    cracked, cells[200, 0] = np.vstack([x, x[cells[200, 0]]]), len(x)
    for msh in nudged, flipped, from_cells(cracked, cells):
        found = compared(record, plate(msh))
        assert (found.differences, found.same_mesh, found.exact) == ([], False, False)


def test_on_one_mesh_the_least_change_shows(record):
    def at_a_node(x):
        return np.hypot(x[0], x[1] - 0.5) < 1e-9

    for change in (
        {"source": lambda x: 3 * x[1] + 1e-6 * at_a_node(x)},
        {"spot": lambda x: np.maximum(PLATE["spot"](x), 1e-9)},
        {"hot_value": lambda x: 2 + x[1] + 1e-6 * at_a_node(x)},
        {"flux": lambda x: top(x) & (x[0] > 0.01)},
        {"driven": lambda x: bottom(x) & (x[0] > 0.51)},
    ):
        found = compared(record, plate(square(16), **change))
        assert found.differences and found.same_mesh and not found.exact


@pytest.mark.parametrize(("family", "degree"), [("N1curl", 1), ("N1curl", 2), ("RT", 1)])
def test_dofs_that_are_integrals_count_by_their_fields(family, degree):
    record = recorded(moments(square(12), family, degree))
    assert compared(record, moments(renumbered(square(12)), family, degree)).exact
    for msh in square(4), unstructured(17), renumbered(square(12), turned=True):
        assert compared(record, moments(msh, family, degree)).differences == []
    for change, cause in ("value", "Dirichlet value"), ("source", "fixed coefficient"):
        for msh in square(12), unstructured(17):
            (found,) = compared(record, moments(msh, family, degree, **{change: -1.0})).differences
            assert cause in found


def test_tangential_values_in_three_dimensions():
    def cube(n, cell="tetrahedron", **changes):
        msh = mesh.create_unit_cube(MPI.COMM_SELF, n, n, n, mesh.CellType[cell])
        return moments(msh, "N1curl", **changes)

    record = recorded(cube(5))
    assert compared(record, cube(3, "hexahedron")).differences == []
    assert "Dirichlet value" in compared(record, cube(4, value=2.0)).differences[0]
    assert "other places" in compared(record, cube(4, side=top)).differences[0]


def test_the_old_record_does_not_compare_dofs_that_scale_with_the_mesh():
    def old(problem):
        return structure(problem._discrete) | legacy.describe(problem._discrete)

    record = old(moments(square(4), "N1curl"))
    assert compared(record, moments(square(8), "N1curl")).differences == []
    assert compared(record, moments(square(4), "N1curl", value=2.0)).differences
    found = compared(record, moments(square(4), "N1curl"))
    assert not (found.differences or found.exact or found.same_mesh or found.same_distributions)


@pytest.mark.parametrize(
    "name",
    [
        "mixed families",
        "real",
        "second derivatives",
        "serendipity",
        "symmetric tensor",
        "interval P3",
        "DG hexahedron",
    ],
)
def test_every_kind_of_element_is_exactly_itself(name):
    def made():
        form, u, options = GENERATED[name]()
        return ifol.Problem(form, u, **options, backend="dolfinx")

    found = compared(recorded(made()), made())
    assert found.exact and found.same_distributions


def test_a_point_load_and_a_quadrature_coefficient_are_seen():
    def loaded(n, corner=0.0, sign=1.0):
        msh = square(n)
        V = fem.functionspace(msh, ("Lagrange", 1))
        Q = fem.functionspace(msh, basix.ufl.quadrature_element("triangle", degree=2))
        u, v, c = fem.Function(V), ufl.TestFunction(V), fem.Function(Q)
        c.x.array[:] = 2 + sign * (Q.tabulate_dof_coordinates()[:, 0] - 0.5)
        vertex = mesh.locate_entities(msh, 0, lambda x: np.hypot(x[0] - corner, x[1]) < 1e-9)
        dP = ufl.dP(msh, subdomain_data=mesh.meshtags(msh, 0, vertex, 1))
        return ifol.Problem(c * u * v * ufl.dx(degree=2) - v * dP(1), u, backend="dolfinx")

    record = recorded(loaded(8))
    assert compared(record, loaded(11)).differences == []
    assert "another part" in compared(record, loaded(11, corner=1.0)).differences[0]
    assert "fixed coefficient" in compared(record, loaded(11, sign=-1.0)).differences[0]


def test_constraints_are_seen():
    pytest.importorskip("dolfinx_mpc")

    def tied(n, **options):
        plain = neumann(n)
        mpc = periodic(plain.unknown.function_space, **{"axes": (0,)} | options)
        return ifol.Problem(
            plain.form, plain.unknown, inputs=plain.inputs, mpc=mpc, backend="dolfinx"
        )

    record = recorded(tied(6))
    assert compared(record, tied(6)).exact
    assert compared(record, tied(9)).differences == []
    for problem in tied(9, axes=(1,)), tied(9, scale=-1.0), tied(6, shift=0.01):
        assert "constraints have changed" in compared(record, problem).differences[0]
    free = neumann(backend="dolfinx")
    other = [filled(free.unknown.function_space, lambda x: 1 + x[0])]
    for nullspace in [], other:
        problem = ifol.Problem(free.form, free.unknown, inputs=free.inputs, nullspace=nullspace)
        assert compared(recorded(free), problem).differences == ["the null space has changed"]


def test_distributions_are_compared_apart(record):
    for name, distribution, msh in (
        ("g", ifol.uniform(0, 1.001), unstructured(9)),
        ("k", ifol.gaussian_field(0.5, 1.001, length=0.3), square(16)),
        ("k", ifol.gaussian_field(0.5, 2.0, length=0.3), unstructured(21)),
    ):
        found = compared(record, plate(msh, **{name: distribution}))
        assert (found.differences, found.changed_inputs) == ([], [name])
        assert found.exact == found.same_mesh and not found.same_distributions
    # Draws that ignore their generator cannot be compared.
    own = np.random.default_rng(0)
    problem = plate(square(4), g=lambda rng: own.random())
    found = compared(recorded(problem), problem)
    assert not (found.changed_inputs or found.same_distributions)
