"""From what a user has stated to an `Output`: generated where that can be, and else by FFCx."""

import logging
import math
from collections.abc import Callable, Sequence
from functools import partial

import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from ifol_fenicsx._assembly import parts
from ifol_fenicsx._assembly.jax.generate import generate_kernels
from ifol_fenicsx._assembly.parts import AssembledPart
from ifol_fenicsx._forms.fields import cell_dofs
from ifol_fenicsx._forms.interpolation import default_space, interpolation_forms
from ifol_fenicsx._forms.quadrature import explicit, pin_rules
from ifol_fenicsx._forms.region import Scattered
from ifol_fenicsx._forms.translate import UnsupportedFormError
from ifol_fenicsx._models.outputs import Output, Part
from ifol_fenicsx._problem import checks
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.outputs.kinds import At, Maximum, Reaction, Stated
from ifol_fenicsx._problem.probe import locate_points
from ifol_fenicsx._runtime.collective import anywhere, together

_log = logging.getLogger("ifol_fenicsx")


def prepare(problem: DiscreteProblem, name: str, stated: Stated) -> Callable[[], Output]:
    """Check an output against a problem now, and return the call that makes it. Collective."""
    what = f"outputs[{name!r}]"
    if isinstance(stated, Maximum):
        return _prepare_maximum(problem, name, stated)
    if isinstance(stated, At):
        return partial(
            _at, problem, stated.expression, *locate_points(problem, stated.points, what)
        )
    if isinstance(stated, Reaction):
        return partial(tested, problem, reaction_tests(problem, stated, what))
    return partial(_functional, problem, problem.weak.adopt(stated))


def reaction_tests(problem: DiscreteProblem, stated: Reaction, what: str) -> np.ndarray:
    """Return, for each component that a condition holds, a vector that is one at its dofs."""
    with together(problem.comm):
        if not any(bc is stated.bc for bc in problem.conditions):
            raise ValueError(f"{what} is the reaction of a condition that is not among bcs.")
    held = np.zeros(len(problem.guess), bool)
    held[
        (problem.blocks.condition(stated.bc) if problem.blocks else stated.bc).dof_indices()[0]
    ] = 1
    tests = []
    for field in problem.fields:
        for dofs in field.dofs.T:
            if not anywhere(problem.comm, held[dofs].any()):
                continue
            if field.element.reference_value_shape:
                raise ValueError(
                    f"{what} is a reaction in a space such as H(div) or H(curl), whose rows have "
                    "signs that depend on the mesh's numbering. Integrate the flux over ds instead."
                )
            test = np.zeros(len(held))
            test[dofs] = held[dofs]
            # The rows of slaves belong to their masters.
            tests.append(problem.constraints.fill(test))
    if not tests:
        raise ValueError(f"{what} is the reaction of a condition that has no dofs.")
    return np.array(tests)


def tested(problem: DiscreteProblem, tests: np.ndarray) -> Output:
    """Return the residual's products with some vectors. Collective."""
    matrix = scipy.sparse.csr_array(tests)
    if problem.kernels is None:
        whole = AssembledPart.of(problem.weak.residual, problem.weak, matrix, False)
        return Output((whole,), (len(tests),))
    found = (parts.tested_part(kernel, matrix) for kernel in problem.kernels)
    return Output(tuple(filter(None, found)), (len(tests),))


def _functional(problem: DiscreteProblem, form: ufl.Form) -> Output:
    weak = problem.weak

    def generated() -> Sequence[Part]:
        kernels = generate_kernels(form, weak.u, weak.inputs)
        return [parts.integral_part(kernel) for kernel in kernels if kernel.fluxes]

    def assembled() -> Part:
        like = _numbers(problem, ())
        one = ufl.TestFunction(like.function_space)
        integrals = [
            each.reconstruct(
                each.integrand() * (one("+") if each.integral_type() == "interior_facet" else one)
            )
            for each in form.integrals()
        ]
        matrix = scipy.sparse.eye_array(1, like.x.array.size)
        return AssembledPart.of(ufl.Form(integrals), weak, matrix, False)

    # A derivative of a constant, say, leaves nothing.
    return Output(() if form.empty() else _either(problem, generated, assembled), ())


def _prepare_maximum(problem: DiscreteProblem, name: str, stated: Maximum) -> Callable[[], Output]:
    mesh, expression = problem.weak.mesh, stated.expression
    space = default_space(expression, problem.fields) if stated.space is None else stated.space
    checks.check_space(space, expression, mesh, f"outputs[{name!r}]")
    index_map = mesh.topology.index_map(mesh.topology.dim)
    cells = np.arange(index_map.size_local) if stated.cells is None else stated.cells
    with together(problem.comm):
        if space.ufl_element().is_mixed:
            raise ValueError(f"outputs[{name!r}] is in a mixed space. Take one of its fields.")
        if ((cells < 0) | (cells >= index_map.size_local + index_map.num_ghosts)).any():
            raise ValueError(f"outputs[{name!r}] has a number in cells that is no cell's.")
    cells = cells[cells < index_map.size_local]
    if not anywhere(problem.comm, len(cells)):
        raise ValueError(f"outputs[{name!r}] has no cells. Give some, or leave cells= out.")
    wanted = {name: (problem.weak.adopt(expression, space), space)}

    def make() -> Output:
        weak, found = problem.weak, tuple[Part, ...]()
        for each in interpolation_forms(wanted, "outputs", shared=False):
            matrix = each.matrices[name][np.unique(cell_dofs(space)[cells])]
            generated = partial(parts.interpolated_parts, each.form, each.like, weak, matrix)
            found += _either(
                problem, generated, partial(AssembledPart.of, each.form, weak, matrix, True)
            )
        if not anywhere(problem.comm, found):
            raise ValueError(f"outputs[{name!r}] is the maximum of an expression that is zero.")
        return Output(found, (), largest=True)

    return make


def _at(
    problem: DiscreteProblem, written: ufl.core.expr.Expr, points: np.ndarray, cells: np.ndarray
) -> Output:
    weak, mesh, mine = problem.weak, problem.weak.mesh, cells >= 0
    geometry, size = mesh.geometry, math.prod(written.ufl_shape)
    reference = np.zeros((len(points), mesh.topology.dim))
    for number in np.flatnonzero(mine):
        nodes = geometry.x[geometry.dofmaps[0][cells[number]], : geometry.dim]
        # Differences keep their digits on a part that lies far from the origin.
        point = points[number, None, : geometry.dim] - nodes[0]
        reference[number] = geometry.cmaps[0].pull_back(point, nodes - nodes[0])
    reference = problem.ranks.add(reference)
    values = weak.adopt(written)
    values = [values[index] if index else values for index in np.ndindex(values.ufl_shape)]

    def term(like: fem.Function, first: int) -> ufl.core.expr.Expr:
        test = ufl.TestFunction(like.function_space)
        products = (value * test[first + number] for number, value in enumerate(values))
        return sum(products) / abs(ufl.JacobianDeterminant(mesh))

    def generated() -> Sequence[Part]:
        like, region = _numbers(problem, (size,)), Scattered(mesh, cells[mine], reference[mine])
        form = term(like, 0) * ufl.dx(mesh, degree=1)
        return parts.pointwise_parts(form, like, weak, region, mine)

    def assembled() -> Part:
        like = _numbers(problem, (len(points) * size,))
        tags = [(number, cells[number, None][mine[number, None]]) for number in range(len(points))]
        dx = ufl.dx(mesh, subdomain_data=tags)
        form = sum(
            term(like, number * size) * dx(number, metadata=explicit(point[None], np.ones(1)))
            for number, point in enumerate(reference)
        )
        matrix = scipy.sparse.eye_array(len(points) * size, like.x.array.size)
        return AssembledPart.of(pin_rules(form), weak, matrix, False)

    zero = all(isinstance(value, ufl.classes.Zero) for value in values)
    found = () if zero else _either(problem, generated, assembled)
    return Output(found, (len(points), *written.ufl_shape))


def _either(
    problem: DiscreteProblem, generated: Callable[[], Sequence[Part]], assembled: Callable[[], Part]
) -> tuple[Part, ...]:
    if problem.generates:
        try:
            return tuple(generated())
        except UnsupportedFormError as error:
            _log.info(
                "The JAX back end does not support %s, so DOLFINx evaluates an output.", error
            )
    return (assembled(),)


def _numbers(problem: DiscreteProblem, shape: tuple[int, ...]) -> fem.Function:
    """Return a Function that is some numbers, the same in all cells."""
    mesh = problem.weak.mesh
    return fem.Function(fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), shape)))
