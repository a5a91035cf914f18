"""The engine's back end for every form that has a scalar program."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import ufl

from ifol_fenicsx._assembly.c.integral import coupled_dofs
from ifol_fenicsx._assembly.c.kernels import CompiledForm, Operation
from ifol_fenicsx._assembly.c.lanes import Lanes
from ifol_fenicsx._assembly.jax.generate import generate_kernels
from ifol_fenicsx._assembly.jax.kernels import Kernel
from ifol_fenicsx._assembly.layout import Layout
from ifol_fenicsx._assembly.protocol import Arrays, Gradients
from ifol_fenicsx._forms.weak_form import WeakForm, values_of

# The processor cycles of one of a kernel's vector operations, with its share of loads and stores.
_CYCLES = 0.6


class CAssembler:
    """Assembles with generated C.

    Args:
        weak: The problem's form.
        kernels: Its residual's kernels.
        logarithms: The integral of each logarithm in the user's form.
        free: For each dof, whether no Dirichlet condition holds it.
    """

    concurrent = True

    def __init__(
        self, weak: WeakForm, kernels: tuple[Kernel, ...], logarithms: ufl.Form, free: np.ndarray
    ) -> None:
        self._weak, self.layout = weak, Layout(coupled_dofs(kernels, len(free)), free)
        self.form = CompiledForm(kernels, list(weak.inputs), self.layout)
        self.inverted: CompiledForm | None = None
        if not logarithms.empty():
            negative = [
                each.reconstruct(ufl.conditional(each.integrand().ufl_operands[0] < 0, 1.0, 0.0))
                for each in logarithms.integrals()
            ]
            self.inverted = self.compile(ufl.Form(negative), weak.inputs)

    def assembly(self, arrays: Arrays) -> "CAssembly":
        """Return the operations on one group's arrays."""
        return CAssembly(self, arrays)

    def compilations(self, lanes: Lanes) -> list[Callable[[], object]]:
        """Return the calls that compile what a solve needs."""
        forms = [self.form] if self.inverted is None else [self.form, self.inverted]
        values = [partial(form.library, "value", lanes.double) for form in forms]
        return [partial(self.form.library, "jacobian", lanes), *values]

    def cycles(self, lanes: Lanes) -> tuple[float, float]:
        """Estimate the processor cycles of a group's residual, and of its Jacobian."""
        residual, jacobian = (_CYCLES * self.form.operations(o) for o in ("value", "jacobian"))
        return residual * 8 / lanes.dtype.itemsize, jacobian

    def jacobian_inputs(self) -> set[str]:
        """Return the inputs that the Jacobian depends on."""
        return {name for name in self.form.reads("jacobian") if name is not None}

    def compile(self, functional: ufl.Form, inputs: dict[str, Any]) -> CompiledForm:
        """Generate the kernels of a functional of the problem's unknown, with pinned degrees."""
        kernels = generate_kernels(functional, self._weak.u, inputs)
        return CompiledForm(kernels, list(inputs), self.layout)

    def integrator(self, form: ufl.Form) -> Callable[..., np.ndarray]:
        """Return what gives a functional's value for each row of u and of the inputs x."""
        compiled = self.compile(form, dict(self._weak.inputs))
        lanes, names = Lanes.filling(np.float64), sorted(filter(None, compiled.reads("value")))
        compiled.library("value", lanes)

        def integrate(u: np.ndarray, x: dict[str, np.ndarray]) -> np.ndarray:
            rows = [u[:, self.layout.dofs], *(x[name].reshape(len(u), -1) for name in names)]
            state, *inputs = arrays = [lanes.zeros(each.shape[1]) for each in rows]
            value, values = lanes.zeros(1), np.empty(len(u))
            call = compiled.bind(
                "value", lanes, state, dict(zip(names, inputs, strict=True)), value
            )
            for first in range(0, len(u), lanes.count):
                part, count = slice(first, first + lanes.count), min(lanes.count, len(u) - first)
                for array, each in zip(arrays, rows, strict=True):
                    array[:, :count] = each[part].T
                call()
                values[part] = value[0, :count]
            return values

        return integrate

    def functional(self, form: ufl.Form) -> Callable[[Arrays], Gradients]:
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

        def differentiate(arrays: Arrays) -> Gradients:
            x = dict(arrays.x)
            for name, coefficient in live.items():
                x[name] = arrays.lanes.double.zeros(values_of(coefficient).size)
                x[name][:] = values_of(coefficient).reshape(-1, 1)
            return _gradients(compiled, arrays, x)

        return differentiate


class CAssembly:
    """The generated kernels on one group's arrays. `Assembly` describes the methods."""

    def __init__(self, assembler: CAssembler, arrays: Arrays) -> None:
        self._assembler, self._arrays, lanes = assembler, arrays, arrays.lanes
        self._copies = []
        self._u, self._x = arrays.u, dict(arrays.x)
        if lanes != lanes.double:
            self._u = lanes.zeros(len(arrays.u))
            self._x = {
                name: lanes.zeros(len(arrays.x[name])) for name in assembler.jacobian_inputs()
            }
            self._copies = [(self._u, arrays.u), *((a, arrays.x[n]) for n, a in self._x.items())]
        self._volume = lanes.double.zeros(1)
        self._bound = cache(self._bind)

    def residual(self) -> None:
        self._bound("value", False)()

    def jacobian(self, transposed: bool) -> None:
        for rounded, exact in self._copies:
            np.copyto(rounded, exact, "same_kind")
        self._bound("jacobian", transposed)()

    def product(self, transposed: bool) -> None:
        self._bound("adjoint" if transposed else "action", False)()

    def pull_back(self) -> Gradients:
        return _gradients(self._assembler.form, self._arrays, self._arrays.x)

    def admissible(self) -> np.ndarray:
        if self._assembler.inverted is not None:
            self._bound(None, False)()
        return self._volume[0] == 0

    def _bind(self, operation: Operation | None, transposed: bool) -> Callable[[], None]:
        form, arrays, wide = self._assembler.form, self._arrays, self._arrays.lanes.double
        if operation is None:
            assert self._assembler.inverted is not None
            return self._assembler.inverted.bind("value", wide, arrays.u, arrays.x, self._volume)
        if operation == "jacobian":
            given = self._u, self._x, arrays.values
            return form.bind(operation, arrays.lanes, *given, transposed=transposed)
        given = arrays.u, arrays.x, arrays.result
        return form.bind(operation, wide, *given, direction=arrays.direction)


def _gradients(form: CompiledForm, arrays: Arrays, x: dict[str, np.ndarray]) -> Gradients:
    wide = arrays.lanes.double
    in_u, in_x = wide.zeros(len(arrays.u)), {name: wide.zeros(len(x[name])) for name in x}
    form.bind("gradient", wide, arrays.u, x, in_u, direction=arrays.direction, gradients=in_x)()
    return in_u, in_x
