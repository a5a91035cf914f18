"""The generated C kernels against plain DOLFINx assembly."""

from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from small_forms import GENERATED, close, plainly, random_form, state
from support import assign, residual_of

import ifol_fenicsx as ifol
from ifol_fenicsx._assembly.c.assembler import CAssembler
from ifol_fenicsx._assembly.c.lanes import Lanes
from ifol_fenicsx._assembly.layout import Layout
from ifol_fenicsx._assembly.protocol import LaneArrays, Submatrix

CASES = GENERATED | {f"random {seed}": lambda seed=seed: random_form(seed) for seed in range(4)}


@pytest.fixture(autouse=True)
def strict_and_quick(monkeypatch):
    monkeypatch.setenv("IFOL_CFLAGS", "-O0 -Wall -Wextra -Werror")


class Loaded:
    """A problem's kernels, with another state in each lane. The last lane is compared."""

    def __init__(self, case, dtype=np.float64):
        F, unknown, options = CASES[case]()
        self.problem = problem = ifol.Problem(F, unknown, **options)
        weak, self.free = problem._discrete.weak, problem._discrete.boundary.free
        number = partial(Layout, self.free, owned=len(self.free), reorder=True)
        self.assembler = CAssembler(
            weak, problem._discrete.kernels, weak.logarithms(F), number, False
        )
        self.layout, lanes = self.assembler.layout, Lanes.filling(dtype)
        sizes = {name: int(np.prod(each.shape)) for name, each in problem._discrete.inputs.items()}
        self.arrays = arrays = LaneArrays(self.layout, sizes, lanes)
        for lane in range(lanes.count):
            self.u, self.x = state(problem, lane)
            self.direction = state(problem, lane + 10)[0] * self.free
            arrays.u[:, lane] = self.u[self.layout.dofs]
            arrays.direction[:, lane] = self.direction[self.layout.dofs]
            for name, values in self.x.items():
                arrays.x[name][:, lane] = values.ravel()
        self.assembly = self.assembler.assembly(arrays)

    def vector(self, lanes):
        return lanes[self.layout.positions, -1]

    def matrix(self, transposed):
        self.assembly.jacobian(transposed)
        dense, dofs = np.eye(len(self.u)), self.layout.dofs[: self.free.sum()]
        dense[np.ix_(dofs, dofs)] = self.layout.pattern.matrix(self.arrays.values[:, -1]).toarray()
        return dense


@pytest.mark.parametrize("case", CASES)
def test_residual_jacobian_and_products_equal_plain_assembly(case):
    c = Loaded(case)
    residual, matrix = plainly(c.problem, c.u, c.x)
    c.assembly.residual()
    close(c.vector(c.arrays.result) * c.free, residual, 1e-11)
    for transposed, wanted in (False, matrix), (True, matrix.T):
        close(c.matrix(transposed), wanted, 1e-11)
        c.assembly.product(c.arrays.direction, c.arrays.result, Submatrix(transposed))
        close(c.vector(c.arrays.result) * c.free, wanted @ c.direction, 1e-11)
    # Across an interior facet, a continuous field's diagonal lacks the terms between the sides.
    if not c.problem.form.integrals_by_type("interior_facet"):
        c.assembly.diagonal(c.arrays.result)
        close(c.vector(c.arrays.result)[c.free], matrix.diagonal()[c.free], 1e-11)


@pytest.mark.parametrize("case", ["triangle P3", "neo-Hooke quadrilateral", "mixed"])
def test_a_jacobian_in_float32_is_right_to_its_precision(case):
    c = Loaded(case, np.float32)
    close(c.matrix(False), plainly(c.problem, c.u, c.x)[1], 1e-5)


@pytest.mark.parametrize("case", ["curved triangle P2", "tags", "second derivatives", "mixed"])
def test_derivatives_in_the_inputs_equal_differences_of_plain_assembly(case):
    c = Loaded(case)
    F, step = fem.form(residual_of(c.problem)), state(c.problem, 20)[1]
    c.problem.unknown.x.array[:] = c.u
    for name, gradient in c.assembly.pull_back()[1].items():
        ends = []
        for h in 1e-5, -1e-5:
            assign(c.problem, c.x | {name: c.x[name] + h * step[name]})
            ends.append(c.direction @ fem.assemble_vector(F).array)
        close(gradient[:, -1] @ step[name].ravel(), (ends[0] - ends[1]) / 2e-5, 1e-7)


def test_a_functionals_derivatives_equal_plain_assembly():
    c = Loaded("curved triangle P2")
    u, k = c.problem.unknown, c.problem.inputs["k"][0]
    J = k**2 * ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx + ufl.sin(u) * k * ufl.ds(degree=3)
    in_u, in_x = c.assembler.functional(c.problem._discrete.weak.adopt(J))(c.arrays)
    assign(c.problem, c.x)
    u.x.array[:] = c.u
    for found, variable in (c.vector(in_u), u), (in_x["k"][:, -1], k):
        close(found, fem.assemble_vector(fem.form(ufl.derivative(J, variable))).array, 1e-11)
