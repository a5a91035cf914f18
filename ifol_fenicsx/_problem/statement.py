"""The ways to state a problem, `a == L` and blocks among them, as one form in one unknown."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.equation import Equation

from ifol_fenicsx._forms.blocks import Blocks
from ifol_fenicsx._forms.functions import shares_values
from ifol_fenicsx._forms.quadrature import pin_rules
from ifol_fenicsx._problem import checks

_EIGENPROBLEM = (
    "Two bilinear forms make an eigenproblem, and eigenproblems are not supported. Use SLEPc, or "
    "give a right-hand side that has no trial function."
)


class Statement(NamedTuple):
    """A problem as the solvers take it.

    Attributes:
        form: A residual or an energy.
        unknown: The one Function that it is written in.
        blocks: The user's unknowns, if there are several.
        written: The user's integrals, with no derivative in them worked out.
    """

    form: ufl.Form
    unknown: fem.Function
    blocks: Blocks | None
    written: ufl.Form


def restate(form: Any, unknown: Any) -> Statement:
    """Check a problem's form and unknown, and bring them to the one shape. Collective."""
    several = isinstance(unknown, list | tuple)
    unknowns = list(unknown) if several else [unknown]
    checks.check_unknowns(unknowns)
    left, right = (form.lhs, form.rhs) if isinstance(form, Equation) else (form, None)
    given = [[each for _, each in _entries(side)] for side in (left, right)]
    for each in given[0] + given[1]:
        checks.check_supported(each, unknowns[0].function_space.mesh)
    if not given[0]:
        raise ValueError("The form is empty. Give a residual, an energy, or a == L.")
    _check_ranks(given[0], given[1], unknowns, isinstance(form, Equation))
    written = ufl.Form([integral for each in given[0] + given[1] for integral in each.integrals()])
    blocks = Blocks(unknowns) if len(unknowns) > 1 else None
    whole = blocks.whole if blocks else unknowns[0]
    if isinstance(form, ufl.Form) and not (form.arguments() and (several or _has_parts(form))):
        if blocks and any(each.ufl_element().has_custom_quadrature for each in unknowns):
            form = pin_rules(form)
        return Statement(blocks.substitute(form) if blocks else form, whole, blocks, written)

    test = ufl.TestFunction(whole.function_space)
    tests = [blocks.part(test, i) for i in range(len(unknowns))] if blocks else [test]
    terms = list(_terms(left, unknowns, tests))
    if missing := set(range(len(unknowns))) - {row for row, _ in terms}:
        raise ValueError(
            f"There is no equation for unknown {min(missing)}: no form has its test function. "
            "Give one form for each unknown, in the same order."
        )
    forms = [term for _, term in terms] + [-term for _, term in _terms(right, unknowns, tests)]
    residual = ufl.Form([integral for each in forms for integral in each.integrals()])
    return Statement(blocks.substitute(residual) if blocks else residual, whole, blocks, written)


def _entries(side: Any, place: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], ufl.Form]]:
    """Yield the forms in a form, a list or a list of lists, each with its place. Zeros are none."""
    if isinstance(side, list | tuple):
        for number, each in enumerate(side):
            yield from _entries(each, (*place, number))
    elif isinstance(side, ufl.Form):
        if not side.empty():
            yield place, side
    elif isinstance(side, bool):
        raise TypeError(
            "The form is a bool, which is what a == L gives for lists. Write a and L over a "
            "ufl.MixedFunctionSpace, or give the list of residuals."
        )
    elif not (side is None or isinstance(side, ufl.ZeroBaseForm) or _is_zero(side)):
        raise TypeError(
            f"The form must be a UFL residual, an energy or a == L, not {type(side).__name__}. "
            "Multiply by a measure such as dx, and give it uncompiled."
        )


def _is_zero(value: Any) -> bool:
    return isinstance(value, int | float) and value == 0


def _rank(form: ufl.Form) -> int:
    return len({argument.number() for argument in form.arguments()})


def _has_parts(form: ufl.Form) -> bool:
    return any(argument.part() is not None for argument in form.arguments())


def _check_ranks(
    left: list[ufl.Form], right: list[ufl.Form], unknowns: list[fem.Function], equation: bool
) -> None:
    ranks = set(map(_rank, left))
    if any(_rank(each) > 1 for each in right):
        raise ValueError(_EIGENPROBLEM if 2 in ranks else "In a == L the bilinear form goes first.")
    if ranks == {2} and len(left) == 2 and len(unknowns) == 1:
        raise ValueError(_EIGENPROBLEM)
    if max(ranks) > 1 + equation or (2 in ranks and len(ranks) > 1):
        raise ValueError(
            "The form has a trial function, or several test functions. Give it as a == L, which "
            "ufl.lhs and ufl.rhs can find, or write the residual with the unknown Function in the "
            "trial function's place."
        )
    if (0 in ranks and (equation or len(left) > 1)) or not all(map(_rank, right)):
        raise ValueError("Each form needs a test function. An energy is one form, with no == sign.")
    used = (c for each in left + right for c in each.coefficients())
    if 2 in ranks and any(shares_values(c, u) for c in used for u in unknowns):
        raise ValueError(
            "a == L has the unknown Function in it, which could mean its old value or its new one. "
            "Give the old value a Function of its own, or write a residual."
        )


def _terms(side: Any, unknowns: list[Any], tests: list[Any]) -> Iterator[tuple[int, ufl.Form]]:
    """Yield each block of a side with its row, tested by `tests` and applied to the unknowns."""
    if isinstance(side, ufl.Form) and _has_parts(side):
        side = ufl.extract_blocks(expand_derivatives(side))
    for place, form in _entries(side):
        checks.check_linear_in_test(expand_derivatives(form))
        mapping, rows = {}, []
        for axis, argument in enumerate(form.arguments()):
            number = _block_of(argument, place[axis] if axis < len(place) else None, unknowns)
            mapping[argument] = unknowns[number] if axis else tests[number]
            rows.append(number)
        if not rows:
            raise ValueError("Each form in a list needs a test function. An energy is one form.")
        # DOLFINx chooses the rules of each block by itself.
        yield rows[0], ufl.replace(pin_rules(form), mapping)


def _block_of(argument: ufl.Argument, number: int | None, unknowns: list[fem.Function]) -> int:
    """Return the unknown that a test or trial function belongs to."""
    if number is None and len(unknowns) > 1:
        raise ValueError(
            "Several unknowns need a list of forms, one for each, or one form whose test functions "
            "come from a ufl.MixedFunctionSpace."
        )
    number = number or 0
    if number >= len(unknowns):
        raise ValueError(
            f"The form has more blocks than the {len(unknowns)} unknown(s). Give the unknowns as a "
            "list, with a Function for each block."
        )
    if argument.ufl_function_space() != unknowns[number].function_space:
        kind, which = ("test", "trial")[argument.number() > 0], f" {number}" * (len(unknowns) > 1)
        raise ValueError(
            f"The {kind} function{which} must come from the function space of the unknown{which}."
            + " Give forms and unknowns in the same order." * bool(which)
        )
    return number
