"""Checks on the arguments of `Problem`."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from ifol_fenicsx._forms.functions import is_value_of, is_view, shares_values
from ifol_fenicsx._forms.weak_form import Coefficient, WeakForm, values_of
from ifol_fenicsx._problem.mpc_space import numbers_alike
from ifol_fenicsx._runtime.collective import extent

_COMPLEX = (
    "complex numbers are not supported. Write the real and imaginary parts as two real fields."
)
_SEVERAL_MESHES = (
    "several meshes, and coupling to a submesh or another mesh is not supported. Define all of it "
    "on the unknown's mesh, and integrate over parts of that with tags."
)


def check_unknowns(unknowns: list[Any]) -> None:
    """Refuse unknowns that are not Functions of their own, on one mesh."""
    if not unknowns:
        raise ValueError("The list of unknowns is empty. Give a Function for each block.")
    for number, unknown in enumerate(unknowns):
        what = f"Unknown {number}" if len(unknowns) > 1 else "The unknown"
        if not isinstance(unknown, fem.Function):
            raise TypeError(f"{what} must be a dolfinx.fem.Function, not {type(unknown).__name__}.")
        _check_whole(unknown, what)
        _check_coefficient(unknown, what)
        if unknown.function_space.ufl_domain() != unknowns[0].function_space.ufl_domain():
            raise ValueError(f"The unknowns are on {_SEVERAL_MESHES}")
        if any(shares_values(unknown, earlier) for earlier in unknowns[:number]):
            raise ValueError(f"{what} is in the list twice. Give each block a Function of its own.")


def check_supported(form: ufl.Form, mesh: Any) -> None:
    """Refuse a form that involves another mesh, or complex numbers."""
    if set(ufl.domain.extract_domains(form)) != {mesh.ufl_domain()}:
        raise ValueError(f"The form involves {_SEVERAL_MESHES}")
    check_real(form, "the form")


def check_real(expression: Any, what: str) -> None:
    """Refuse a form or an expression that has anything but real float64 numbers in it."""
    if any(extract_type(expression, t) for t in (ufl.classes.ComplexValue, ufl.classes.Imag)):
        raise TypeError(f"There is an imaginary number or part in {what}, and {_COMPLEX}")
    for kind in ufl.Coefficient, ufl.Constant:
        for coefficient in extract_type(expression, kind):
            _check_coefficient(coefficient, f"A coefficient of {what}")


def residual_of(form: ufl.Form, unknown: fem.Function) -> ufl.Form:
    """Return a residual as it is, and an energy's derivative."""
    V, arguments = unknown.function_space, form.arguments()
    if arguments and arguments[0].ufl_function_space() != V:
        raise ValueError("The test function must come from the unknown's own function space.")
    if not arguments and any(
        c is not unknown and shares_values(c, unknown) for c in form.coefficients()
    ):
        raise ValueError(
            "The energy has a view of the unknown, such as u.sub(0) or u.split(), which UFL does "
            "not differentiate. Write u[0] or ufl.split(u)."
        )
    residual = expand_derivatives(form if arguments else ufl.derivative(form, unknown))
    if not any(shares_values(c, unknown) for c in residual.coefficients()):
        raise ValueError(
            f"The {'residual' if arguments else 'derivative of the energy'} does not depend on the "
            "unknown. Pass the Function that the form is written in."
        )
    return residual


def check_linear_in_test(residual: ufl.Form) -> None:
    """Refuse a residual that has a term without the test function, or is nonlinear in it."""
    try:
        check_form_arity(remove_complex_nodes(residual), residual.arguments())
    # UFL derives this from BaseException, which no ordinary handler would catch.
    except ArityMismatch as error:
        raise ValueError(
            f"Each term of a residual needs the test function, once. {error}"
        ) from None


def check_conditions(
    bcs: Any, unknowns: Sequence[fem.Function], twin: fem.FunctionSpace | None = None
) -> tuple[fem.DirichletBC, ...]:
    """Return the Dirichlet conditions, each of which is on one of the unknowns, as a tuple."""
    bcs = () if bcs is None else (bcs,) if isinstance(bcs, fem.DirichletBC) else tuple(bcs)
    for number, bc in enumerate(bcs):
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"bcs[{number}] is {type(bc).__name__}; make it with fem.dirichletbc.")
        count = sum(u.function_space._cpp_object.contains(bc.function_space) for u in unknowns)
        if count > 1:
            raise ValueError(
                f"bcs[{number}] is on a space that {count} unknowns share, so it may mean either. "
                "Give each unknown a space of its own, as V.clone() makes."
            )
        if not (count or (twin and numbers_alike(twin, bc.function_space))):
            raise ValueError(
                f"bcs[{number}] is not on the unknown's function space. Pass that space, or its "
                "sub-space, as the last argument of fem.dirichletbc."
            )
    return bcs


def check_targets(
    inputs: Any,
    residual: ufl.Form,
    unknowns: Sequence[fem.Function],
    bcs: Sequence[fem.DirichletBC],
    geometry: Any,
    states: Sequence[str] = (),
    elsewhere: Sequence[Coefficient] = (),
) -> dict[str, Coefficient]:
    """Return the object that varies for each input. `elsewhere` are in updates and outputs."""
    if not isinstance(inputs, Mapping):
        raise TypeError("inputs must be a dict: {name: (Function or Constant, distribution)}.")
    if not (geometry is None or (isinstance(geometry, str) and geometry in inputs)):
        raise ValueError(
            f"geometry must be the name of the input that displaces the mesh, not {geometry!r}. "
            f"The inputs are {list(inputs)}."
        )
    used = {*residual.coefficients(), *residual.constants(), *elsewhere}
    targets: dict[str, Coefficient] = {}
    for name, pair in inputs.items():
        if not isinstance(name, str):
            raise TypeError(f"The name of an input must be a string, not {name!r}.")
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and _is_distribution(pair[1])):
            raise TypeError(
                f"Input {name!r} must be a pair: the Function or Constant that varies, and a "
                "distribution, which is a callable draw(rng). Only a state may have None for one."
            )
        target = pair[0]
        _check_coefficient(target, f"Input {name!r}")
        _check_whole(target, f"Input {name!r}")
        if any(shares_values(target, unknown) for unknown in unknowns):
            raise ValueError(
                f"Input {name!r} is the unknown itself. Give it a Function of its own."
            )
        for other, earlier in targets.items():
            if earlier is target or shares_values(earlier, target):
                raise ValueError(f"Inputs {other!r} and {name!r} are the same object. Drop one.")
        in_form = name == geometry or any(c is target or shares_values(c, target) for c in used)
        if not (in_form or name in states or any(is_value_of(bc, target) for bc in bcs)):
            raise ValueError(
                f"Nothing depends on input {name!r}: it is neither in the residual nor the value "
                "of a Dirichlet condition. Pass the very object that the form uses, or drop it."
            )
        targets[name] = target
    return targets


def check_fixed(weak: WeakForm, elsewhere: Sequence[Coefficient] = ()) -> None:
    """Refuse a coefficient that no input replaces, if it is not finite."""
    used = {*weak.residual.coefficients(), *weak.residual.constants()}
    used |= {c for c in elsewhere if not weak.varies(c)}
    for fixed in used - {weak.u, *weak.inputs.values()}:
        if not np.isfinite(values_of(fixed)).all():
            name = getattr(fixed, "name", "a Constant")
            raise ValueError(f"A fixed coefficient of the form ({name}) holds NaN or infinity.")


def _check_whole(coefficient: Coefficient, what: str) -> None:
    if isinstance(coefficient, fem.Function) and is_view(coefficient):
        raise ValueError(
            f"{what} is a view of another Function, such as w.sub(0). Use the whole of w, or a "
            "Function of its own, such as w.sub(0).collapse()."
        )


def _is_distribution(value: Any) -> bool:
    return callable(value) and not isinstance(value, ufl.core.expr.Expr)


def _check_coefficient(coefficient: Any, what: str) -> None:
    if not isinstance(coefficient, fem.Function | fem.Constant):
        kind = type(coefficient).__name__
        raise TypeError(f"{what} must be a dolfinx.fem.Function or Constant, not {kind}.")
    types = {"its values": values_of(coefficient).dtype}
    if isinstance(coefficient, fem.Function):
        types["its mesh"] = coefficient.function_space.mesh.geometry.x.dtype
    if types["its values"].kind == "c":
        raise TypeError(f"{what} is complex, and {_COMPLEX}")
    if any(dtype != np.float64 for dtype in types.values()):
        found = " and ".join(f"{dtype} for {part}" for part, dtype in types.items())
        raise TypeError(
            f"{what} has {found}, but PETSc here works in float64. Make the mesh, Functions and "
            "Constants with dtype=np.float64; the network uses float32 by itself."
        )


def check_expression(expression: Any, mesh: Any, what: str) -> None:
    """Refuse what cannot be interpolated on a mesh."""
    if not isinstance(expression, ufl.core.expr.Expr) or ufl.algorithms.extract_arguments(
        expression
    ):
        raise TypeError(f"{what} must be a UFL expression with no measure and no test function.")
    if set(ufl.domain.extract_domains(expression)) - {mesh.ufl_domain()}:
        raise ValueError(f"{what} is on another mesh. Write it with this problem's Functions.")


def check_functional(form: Any, mesh: Any) -> None:
    """Refuse what is no scalar form on a mesh."""
    if not isinstance(form, ufl.Form) or form.arguments():
        what = "a form with a test function" if isinstance(form, ufl.Form) else type(form).__name__
        raise TypeError(
            f"J must be a UFL functional such as u * dx, or a list of them, not {what}."
        )
    if set(ufl.domain.extract_domains(form)) != {mesh.ufl_domain()}:
        raise ValueError("J is on another mesh. Write it with this problem's unknown and inputs.")


def check_space(space: Any, expression: Any, mesh: Any, what: str = "The expression") -> None:
    """Refuse a space that an expression on a mesh cannot be interpolated in."""
    if not isinstance(space, fem.FunctionSpace):
        raise TypeError(f"space must be a dolfinx.fem.FunctionSpace, not {type(space).__name__}.")
    if space.mesh.ufl_domain() != mesh.ufl_domain():
        raise ValueError("space is on another mesh. Make it on the problem's mesh.")
    if len(space.component()):
        raise ValueError("space is a part of another space. Pass W.sub(i).collapse()[0].")
    if tuple(space.value_shape) != expression.ufl_shape:
        shapes = f"{expression.ufl_shape}, but the space has {tuple(space.value_shape)}"
        raise ValueError(f"{what} has the shape {shapes}.")


def check_boxes(inputs: Iterable[Any], mesh: Any) -> None:
    """Warn of a random pattern whose box is so much larger than the mesh that it is uniform."""
    size = np.ptp(extent(mesh.comm, mesh.geometry.x), axis=0).max()
    for each in inputs:
        box = getattr(each.distribution, "box", None)
        if isinstance(box, tuple) and size < 0.02 * min(box) and mesh.comm.rank == 0:
            warnings.warn(
                f"The fields drawn for input {each.name!r} will be almost uniform, as their box is "
                f"{min(box):g} wide and the mesh {size:.2g}. Give the mesh's corners as box=.",
                stacklevel=4,
            )
