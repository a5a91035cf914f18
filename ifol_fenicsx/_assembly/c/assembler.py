"""The engine's back end for every form that has a scalar program."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl

from ifol_fenicsx._assembly.c.integral import coupled_dofs
from ifol_fenicsx._assembly.c.kernels import (
    DIAGONAL,
    GRADIENT,
    JACOBIAN,
    VALUE,
    CompiledForm,
    Operation,
)
from ifol_fenicsx._assembly.c.lanes import Lanes
from ifol_fenicsx._assembly.jax.generate import generate_kernels
from ifol_fenicsx._assembly.jax.kernels import Kernel
from ifol_fenicsx._assembly.layout import Numbering
from ifol_fenicsx._assembly.protocol import WHOLE, Gradients, LaneArrays, Submatrix
from ifol_fenicsx._forms.weak_form import WeakForm, values_of

# The processor cycles of one of a kernel's vector operations, with its share of loads and stores.
_CYCLES = 0.6


class CAssembler:
    """Assembles with generated C.

    Args:
        weak: The problem's form.
        kernels: Its residual's kernels.
        logarithms: The integral of each logarithm in the user's form.
        number: Makes the layout, given what returns the graph of the coupled dofs.
        symmetric: Whether the Jacobian is known to equal its transpose.
    """

    concurrent = True
    bytes_for_each_lane = 0

    def __init__(
        self,
        weak: WeakForm,
        kernels: tuple[Kernel, ...],
        logarithms: ufl.Form,
        number: Numbering,
        symmetric: bool,
    ) -> None:
        self._weak = weak
        self._kernels = kernels
        self._symmetric = symmetric
        self.layout = number(partial(coupled_dofs, kernels, weak.u.x.array.size))
        self.form = CompiledForm(kernels, list(weak.inputs), self.layout)
        self.inverted: CompiledForm | None = None
        if not logarithms.empty():
            negative = [
                each.reconstruct(ufl.conditional(each.integrand().ufl_operands[0] < 0, 1.0, 0.0))
                for each in logarithms.integrals()
            ]
            self.inverted = self.compile(ufl.Form(negative), weak.inputs)

    def assembly(self, arrays: LaneArrays) -> "CAssembly":
        """Return the operations on one group's arrays."""
        return CAssembly(self, arrays)

    def compilations(
        self, lanes: Lanes, parts: Sequence[Submatrix] | None
    ) -> list[Callable[[], object]]:
        """Return the calls that compile a residual, and the Jacobian or some parts' products."""
        forms = [self.form] if self.inverted is None else [self.form, self.inverted]
        values = [partial(form.library, VALUE, lanes.double) for form in forms]
        if parts is None:
            return [partial(self.form.library, JACOBIAN, lanes), *values]
        operations = dict.fromkeys([DIAGONAL, *map(self.operation, parts)])
        return [*(partial(self.form.library, each, lanes.double) for each in operations), *values]

    def operation(self, part: Submatrix) -> Operation:
        """Return the operation that multiplies with a part of the Jacobian."""
        if part.transposed and not self._symmetric:
            return Operation("adjoint", part.columns, part.rows)
        return Operation("action", part.rows, part.columns)

    def residual_cycles(self, lanes: Lanes) -> float:
        """Estimate the processor cycles of a group's residual."""
        return _CYCLES * self.form.operations(VALUE) * 8 / lanes.dtype.itemsize

    def jacobian_cycles(self, lanes: Lanes) -> float:
        """Estimate the processor cycles of a group's Jacobian."""
        return _CYCLES * self.form.operations(JACOBIAN)

    def linearise_cycles(self, lanes: Lanes) -> float:
        """Return 0: the diagonal only checks what the products give, and is always worth having."""
        return 0.0

    def product_cycles(self, lanes: Lanes, part: Submatrix) -> float:
        """Estimate the processor cycles of a group's product."""
        return _CYCLES * self.form.operations(self.operation(part)) * 8 / lanes.dtype.itemsize

    def couplings(self) -> set[tuple[int, int]]:
        """Return the pairs of a test field and a trial field that meet."""
        return {(a.number, b.number) for kernel in self._kernels for a, b in kernel.couplings}

    def jacobian_inputs(self, part: Submatrix = WHOLE) -> set[str]:
        """Return the inputs that a part of the Jacobian depends on, on this rank."""
        return {name for name in self.form.reads(self.operation(part)) if name is not None}

    def compile(self, functional: ufl.Form, inputs: dict[str, Any]) -> CompiledForm:
        """Generate the kernels of a functional of the problem's unknown, with pinned degrees."""
        kernels = generate_kernels(functional, self._weak.u, inputs)
        return CompiledForm(kernels, list(inputs), self.layout)

    def integrator(self, form: ufl.Form) -> Callable[..., np.ndarray]:
        """Return what gives a functional's value for each row of u and of the inputs x."""
        compiled = self.compile(form, dict(self._weak.inputs))
        lanes, names = Lanes.filling(np.float64), sorted(filter(None, compiled.reads(VALUE)))
        compiled.library(VALUE, lanes)

        def integrate(u: np.ndarray, x: dict[str, np.ndarray]) -> np.ndarray:
            rows = [u[:, self.layout.dofs], *(x[name].reshape(len(u), -1) for name in names)]
            state, *inputs = arrays = [lanes.zeros(each.shape[1]) for each in rows]
            value, values = lanes.zeros(1), np.empty(len(u))
            call = compiled.bind(VALUE, lanes, state, dict(zip(names, inputs, strict=True)), value)
            for first in range(0, len(u), lanes.count):
                part, count = slice(first, first + lanes.count), min(lanes.count, len(u) - first)
                for array, each in zip(arrays, rows, strict=True):
                    array[:, :count] = each[part].T
                call()
                values[part] = value[0, :count]
            return values

        return integrate

    def functional(self, form: ufl.Form) -> Callable[[LaneArrays], Gradients]:
        """Return the derivatives of a functional that is written on the problem's own objects.

        Raises:
            UnsupportedFormError: If only FFCx takes the functional.
        """
        inputs = dict(self._weak.inputs)
        # A coefficient that the problem does not know may change between calls, so it is read anew.
        others = [*form.coefficients(), *form.constants()]
        others = [c for c in others if c not in {self._weak.u, *inputs.values()}]
        live = {f"{'_' * max(map(len, inputs), default=0)}{i}": c for i, c in enumerate(others)}
        compiled = self.compile(form, inputs | live)

        def differentiate(arrays: LaneArrays) -> Gradients:
            x = dict(arrays.x)
            for name, coefficient in live.items():
                x[name] = arrays.lanes.double.zeros(values_of(coefficient).size)
                x[name][:] = values_of(coefficient).reshape(-1, 1)
            return _gradients(compiled, arrays, x)

        return differentiate


class CAssembly:
    """The generated kernels on one group's arrays. `Assembly` describes the methods."""

    def __init__(self, assembler: CAssembler, arrays: LaneArrays) -> None:
        self._assembler = assembler
        self._arrays = arrays
        self._volume = arrays.lanes.double.zeros(1)
        self._bound: dict[Hashable, Callable[[], None]] = {}

    def residual(self) -> None:
        self._assemble(self._assembler.form, VALUE, self._arrays.result)

    def jacobian(self, transposed: bool) -> None:
        arrays = self._arrays
        u, x = self._narrow
        if u is not arrays.u:
            np.copyto(u, arrays.u, "same_kind")
            for name, rounded in x.items():
                np.copyto(rounded, arrays.x[name], "same_kind")
        if transposed not in self._bound:
            self._bound[transposed] = self._assembler.form.bind(
                JACOBIAN, arrays.lanes, u, x, arrays.values, transposed=transposed
            )
        self._bound[transposed]()

    def linearise(self) -> None:
        """Do nothing, as each product is assembled from the state itself."""

    def product(self, direction: np.ndarray, result: np.ndarray, part: Submatrix) -> None:
        self._assemble(self._assembler.form, self._assembler.operation(part), result, direction)

    def diagonal(self, result: np.ndarray) -> None:
        self._assemble(self._assembler.form, DIAGONAL, result)

    def pull_back(self) -> Gradients:
        return _gradients(self._assembler.form, self._arrays, self._arrays.x)

    def admissible(self) -> np.ndarray:
        if self._assembler.inverted is not None:
            self._assemble(self._assembler.inverted, VALUE, self._volume)
        return self._volume[0] == 0

    @cached_property
    def _narrow(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The state and the inputs, in the Jacobian's precision."""
        arrays, lanes = self._arrays, self._arrays.lanes
        if lanes == lanes.double:
            return arrays.u, arrays.x
        x = {name: lanes.zeros(len(arrays.x[name])) for name in self._assembler.jacobian_inputs()}
        return lanes.zeros(len(arrays.u)), x

    def _assemble(
        self,
        form: CompiledForm,
        operation: Operation,
        result: np.ndarray,
        direction: np.ndarray | None = None,
    ) -> None:
        """Do an operation in float64. Its call is kept, and keeps the arrays' identities alive."""
        arrays, key = self._arrays, (operation, id(result), id(direction))
        if key not in self._bound:
            self._bound[key] = form.bind(
                operation, arrays.lanes.double, arrays.u, arrays.x, result, direction=direction
            )
        self._bound[key]()


def _gradients(form: CompiledForm, arrays: LaneArrays, x: dict[str, np.ndarray]) -> Gradients:
    wide = arrays.lanes.double
    in_u, in_x = wide.zeros(len(arrays.u)), {name: wide.zeros(len(x[name])) for name in x}
    form.bind(GRADIENT, wide, arrays.u, x, in_u, direction=arrays.direction, gradients=in_x)()
    return in_u, in_x
