"""Private copies of a user's Functions and Constants, and which of them stands for which."""

import weakref
from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import extract_coefficients, extract_type

from ifol_fenicsx._forms import functions
from ifol_fenicsx._forms.fields import cell_dofs
from ifol_fenicsx._runtime.collective import together


class Copies:
    """The stand-ins for a user's coefficients. All methods but `varies` are collective.

    The unknown and the inputs get copies to write samples to, and the residual's other coefficients
    copies that keep their values, as do the fixed Dirichlet values. A view such as `u.sub(1)`
    becomes components of such a copy. Any other Function, such as the data in a misfit, means what
    it holds at each call.
    """

    def __init__(
        self, msh: mesh.Mesh, varying: Iterable[Any], bcs: Iterable[fem.DirichletBC]
    ) -> None:
        self._mesh = msh
        # A condition does not give back the user's object, which is known only once it is used.
        self._held = [(bc, _values_in(bc).copy()) for bc in bcs]
        self._varying = {c: self._copy(c) for c in varying}
        self._frozen: dict[Any, Any] = {}
        # For each Function that a copy follows, a serial number and that copy.
        self._followers: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
        self._followed = 0

    def varies(self, coefficient: Any) -> bool:
        """Return whether an object is one that varies, or a part of one."""
        return any(
            c is coefficient or functions.shares_values(c, coefficient) for c in self._varying
        )

    def freeze(self, coefficients: Iterable[Any]) -> None:
        """Keep the present values of those coefficients that do not vary."""
        new = (c for c in coefficients if not (c in self._frozen or self.varies(c)))
        self._frozen |= {c: self._copy(c) for c in new}

    def substitute[T](self, expression: T) -> T:
        """Put the stand-ins into a form or an expression."""
        coefficients = extract_coefficients(expression)
        for coefficient in (*coefficients, *extract_type(expression, ufl.Constant)):
            self._freeze_if_held(coefficient)
        mapping = self._varying | self._frozen
        for function in coefficients:
            if function not in mapping:
                mapping[function] = self._stand_in(function)
        return ufl.replace(expression, mapping)

    def refresh(self) -> None:
        """Bring the copies that follow a Function up to date."""
        if not self._followed:
            return
        mine = {number: (copy, function) for function, (number, copy) in self._followers.items()}
        # Garbage is collected at other times on other ranks.
        for number in sorted(set.intersection(*self._mesh.comm.allgather(set(mine)))):
            functions.assign(*mine[number])

    def _freeze_if_held(self, coefficient: Any) -> None:
        """Give a fixed Dirichlet value a copy with the values that the solvers have."""
        held = [values for bc, values in self._held if functions.is_value_of(bc, coefficient)]
        if not held or coefficient in self._frozen or self.varies(coefficient):
            return
        copy = self._frozen[coefficient] = self._copy(coefficient)
        if isinstance(coefficient, fem.Constant):
            copy.value = held[0].reshape(coefficient.ufl_shape)
            return
        values = held[0][cell_dofs(coefficient.function_space)]
        copy.x.array[cell_dofs(copy.function_space)] = values
        copy.x.scatter_forward()

    def _stand_in(self, function: Any) -> Any:
        comm = self._mesh.comm
        if not isinstance(function, fem.Function):
            raise TypeError(
                f"A coefficient must be a dolfinx.fem.Function, not {type(function).__name__}."
            )
        for whole, copy in (self._varying | self._frozen).items():
            if not functions.shares_values(function, whole):
                continue
            part = functions.as_part_of(function, whole, copy)
            with together(comm):
                if part is None and not functions.is_view(whole):
                    raise ValueError(
                        f"The Function {function.name!r} shares its array with {whole.name!r}, "
                        "but is in another space. Take parts with ufl.split, or make a copy."
                    )
            if part is not None:
                return part
        if comm.size == 1:
            return function
        # Its ghosts may be stale, and it is not ours to change.
        if function not in self._followers:
            self._followed += 1
            self._followers[function] = self._followed, functions.copy_of(function)
        return self._followers[function][1]

    def _copy(self, coefficient: Any) -> Any:
        if isinstance(coefficient, fem.Constant):
            return fem.Constant(self._mesh, np.array(coefficient.value))
        return functions.copy_of(coefficient)


def _values_in(bc: fem.DirichletBC) -> np.ndarray:
    """Return the whole array of the Function or Constant that a condition reads."""
    return np.asarray(bc.g.x.array if hasattr(bc.g, "x") else bc.g.value)
