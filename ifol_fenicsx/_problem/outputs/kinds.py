"""The kinds of output, as users state them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from numpy.typing import ArrayLike
from ufl import classes
from ufl.algorithms import extract_type

from ifol_fenicsx._forms.interpolation import quadrature_rules
from ifol_fenicsx._forms.weak_form import Coefficient
from ifol_fenicsx._problem import checks
from ifol_fenicsx._problem.arrays import real_array
from ifol_fenicsx._problem.states import coefficients_of


@dataclass(frozen=True, eq=False)
class Maximum:
    """The result of `maximum`."""

    expression: Any
    space: fem.FunctionSpace | None
    cells: np.ndarray | None


@dataclass(frozen=True, eq=False)
class At:
    """The result of `at`."""

    expression: Any
    points: np.ndarray


@dataclass(frozen=True, eq=False)
class Reaction:
    """The result of `reaction`."""

    bc: fem.DirichletBC


type Stated = ufl.Form | Maximum | At | Reaction


def maximum(
    expression: classes.Expr | str,
    space: fem.FunctionSpace | None = None,
    *,
    cells: ArrayLike | ufl.Measure | None = None,
) -> Maximum:
    """Make the output that is the largest entry of `problem.derive(expression, u, x, space=space)`.

    Args:
        expression: A UFL expression of the unknown and the inputs, or a name in `derived`.
        space: Where it is interpolated. By default that is the discontinuous space that holds the
            unknown's gradient. For the largest nodal value of the unknown, give its own space.
        cells: If given, only the dofs of these cells count: this rank's numbers of them, as
            `tags.find(value)` gives, or a measure such as `domain.dx("steel")`.
    """
    if isinstance(cells, ufl.Measure):
        cells = _cells_of(cells)
    if cells is not None:
        cells = real_array(cells, "cells is")
        if cells.ndim != 1 or (cells.size and cells.dtype.kind not in "iu"):
            raise TypeError("cells must be a list of cell numbers, or a measure such as dx(1).")
        cells = cells.astype(np.int64)
    return Maximum(expression, space, cells)


def at(expression: classes.Expr | str, points: ArrayLike) -> At:
    """Make the output that is an expression's values at points, shape (points, *its shape).

    Args:
        expression: A UFL expression of the unknown and the inputs, or a name in `derived`.
        points: Shape (n, dimension) or (n, 3); on a split mesh, the same on all ranks. With a
            geometry they are in the fixed mesh, and move with it.
    """
    return At(expression, real_array(points, "points is").astype(np.float64))


def reaction(bc: fem.DirichletBC) -> Reaction:
    """Make the output that is the sum of the residual's rows at a condition's dofs.

    It has an entry for each component that the condition holds. For a solid it is the force that
    the support puts on the body, and for heat conduction the power that flows in.
    """
    if not isinstance(bc, fem.DirichletBC):
        raise TypeError(f"reaction takes one of the problem's bcs, not {type(bc).__name__}.")
    return Reaction(bc)


def read_outputs(outputs: Any, derived: Mapping[str, Any], mesh: Any) -> dict[str, Stated]:
    """Check the argument `outputs` of `Problem`, and put expressions in place of their names."""
    if not isinstance(outputs, Mapping):
        raise TypeError(f"outputs must be a dict by name, not {type(outputs).__name__}.")
    stated = {}
    for name, output in outputs.items():
        what = f"outputs[{name!r}]"
        if not isinstance(name, str):
            raise TypeError(f"The name of an output must be a string, not {name!r}.")
        if isinstance(output, Maximum | At):
            output = replace(output, expression=_expression(output.expression, derived, mesh, what))
        elif isinstance(output, ufl.Form) and output.integrals() and not output.arguments():
            if set(ufl.domain.extract_domains(output)) != {mesh.ufl_domain()}:
                raise ValueError(f"{what} is on another mesh. Write it on the unknown's.")
            checks.check_real(output, what)
        elif not isinstance(output, Reaction):
            raise TypeError(
                f"{what} must be a UFL functional such as u * dx, with no test function, or come "
                "from ifol.maximum, ifol.at or ifol.reaction."
            )
        if isinstance(output, At) and quadrature_rules(output.expression):
            raise ValueError(
                f"{what} has a quadrature Function, which has no values between its points. Take "
                "its maximum or its integral."
            )
        stated[name] = output
    return stated


def coefficients_in(outputs: Mapping[str, Stated]) -> list[Coefficient]:
    """Return the Functions and Constants of some outputs, in an order that all ranks share."""
    written = {
        name: output if isinstance(output, ufl.Form) else output.expression
        for name, output in outputs.items()
        if not isinstance(output, Reaction)
    }
    return coefficients_of(written)


def _cells_of(measure: ufl.Measure) -> np.ndarray | None:
    ids, tags = measure.subdomain_id(), measure.subdomain_data()
    if measure.integral_type() != "cell" or (ids != "everywhere" and tags is None):
        raise ValueError("A measure for cells must be a dx, with the tags that its numbers are of.")
    if ids == "everywhere":
        return None
    ids = np.ravel(ids).tolist()
    found = get_integration_domains(fem.IntegralType.cell, tags, ids)
    return np.concatenate([np.zeros(0, int), *(cells for number, cells in found if number in ids)])


def _expression(given: Any, derived: Mapping[str, Any], mesh: Any, what: str) -> classes.Expr:
    if isinstance(given, str):
        if given not in derived:
            raise ValueError(f"{what} names {given!r}, which is not in derived: {list(derived)}.")
        given = derived[given]
    checks.check_expression(given, mesh, what)
    checks.check_real(given, what)
    if given.ufl_free_indices or isinstance(given, classes.Zero):
        raise ValueError(f"{what} is zero, or has a free index. Give a scalar, vector or tensor.")
    if any(extract_type(given, t) for t in (classes.GeometricFacetQuantity, classes.Restricted)):
        raise ValueError(
            f"{what} has a normal or a side, which exist on facets only. Integrate it over ds or "
            "dS, or write the normal as a vector."
        )
    return given
