"""Random small forms in random units: every back end and solver against plain DOLFINx.

Set IFOL_RANDOM_FORMS to try more of them than the default.
"""

import os

import jax
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from ffcx.analysis import analyze_ufl_objects
from random_forms import random_case
from support import assign, first

import ifol_fenicsx as ifol

RTOL = 1e-7
dense = jax.jit(lambda matrix: matrix.todense())


def by_measure(form):
    """The terms of each degree by themselves, as FFCx mistakes a one-point rule beside another."""
    groups = {}
    for integral in form.integrals():
        groups.setdefault(str(integral.metadata()), []).append(integral)
    return [ufl.Form(each) for each in groups.values()]


def with_ffcx_rules(form):
    """The same terms, each with the rule that FFCx has found for it."""
    (data,) = analyze_ufl_objects([form], np.float64).form_data
    rules = {
        (each.integral_type, number): each.integrals[0].metadata()
        for each in data.integral_data
        for number in each.subdomain_id
    }
    terms = []
    for integral in form.integrals():
        for number in np.atleast_1d(integral.subdomain_id()).tolist():
            rule = rules[integral.integral_type(), {"everywhere": "otherwise"}.get(number, number)]
            terms.append(integral.reconstruct(subdomain_id=number, metadata=rule))
    return ufl.Form(terms)


class Plain:
    """DOLFINx's own assembly of a problem's objects, and Newton's method with dense matrices."""

    def __init__(self, case):
        self.case, self.u = case, case.unknown.x.array
        forms = [form for side in case.sides for form in by_measure(side)]
        varying = [with_ffcx_rules(form) for form in forms if case.unknown in form.coefficients()]
        self.F, self.J = (
            fem.form(forms),
            fem.form([ufl.derivative(f, case.unknown) for f in varying]),
        )
        self.free = np.ones(len(self.u), bool)
        for bc in case.bcs:
            self.free[bc.dof_indices()[0]] = False

    def residual(self, u):
        self.u[:] = u
        return self.free * sum(fem.assemble_vector(F).array for F in self.F)

    def jacobian(self, u):
        self.u[:] = u
        return sum(fem.assemble_matrix(J).to_dense() for J in self.J)[np.ix_(self.free, self.free)]

    def solve(self):
        u, sizes = np.zeros(len(self.u)), self.case.sizes
        for bc in self.case.bcs:
            bc.set(u)
        for _ in range(60):
            matrix = self.jacobian(u) * sizes[self.free]
            rows = 1 / np.abs(matrix).max(axis=1)
            factors, step = scipy.linalg.lu_factor(rows[:, None] * matrix), np.zeros(len(u))
            step[self.free] = scipy.linalg.lu_solve(factors, rows * self.residual(u)[self.free])
            u = u - sizes * step / max(1, np.abs(step).max())
            if np.linalg.norm(step) < 1e-11 * np.linalg.norm(u / sizes):
                return u
        raise AssertionError("The plain solver has not converged.")


def assert_rows_agree(found, right, scale):
    assert (1e-9 * scale >= np.abs(np.asarray(found) - right).T).all()


@pytest.mark.parametrize("seed", range(int(os.environ.get("IFOL_RANDOM_FORMS", 4))))
def test_a_random_form(seed, x64):
    case = random_case(seed)
    problems = [
        ifol.Problem(case.form, case.unknown, bcs=case.bcs, inputs=case.inputs, backend=backend)
        for backend in ("jax", "dolfinx")
    ]
    plain, x = Plain(case), problems[0].sample(3, seed)
    exact = []
    for number in reversed(range(3)):
        assign(problems[0], first(x, number))
        exact.insert(0, plain.solve())

    u = case.sizes * np.random.default_rng(seed).standard_normal(len(case.sizes))
    matrix, free = plain.jacobian(u) * case.sizes[plain.free], plain.free
    scale = np.abs(matrix).sum(axis=1)
    for problem in problems:
        residual = np.asarray(problem.residual(u, first(x)))
        assert not residual[~free].any()
        assert_rows_agree(residual[free], plain.residual(u)[free], scale)
        found = np.asarray(dense(problem.jacobian(u, first(x))))[np.ix_(free, free)]
        assert_rows_agree(found * case.sizes[free], matrix, scale)

    solutions = [ifol.solve(problems[0], x)]
    solutions += [ifol.solve(problem, x, engine="ensemble", rtol=RTOL) for problem in problems]
    for solution in solutions:
        for dofs in case.fields:
            error = np.linalg.norm((solution.u - exact)[:, dofs], axis=1)
            assert (error <= 2 * RTOL * np.linalg.norm(np.array(exact)[:, dofs], axis=1)).all()
    # Were PETSc to solve them all, the engine would not have been tested.
    assert not any(solution.fallback.all() for solution in solutions[1:])
