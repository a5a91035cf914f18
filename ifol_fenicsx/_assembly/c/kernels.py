"""What can be assembled from a form's scalar program, each compiled when it is first needed."""

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from ifol_fenicsx._assembly.c.integral import Integral
from ifol_fenicsx._assembly.c.lanes import Lanes, Struct, bind
from ifol_fenicsx._assembly.c.printer import Outputs, Printer
from ifol_fenicsx._assembly.jax.kernels import Kernel, Term
from ifol_fenicsx._assembly.layout import Layout
from ifol_fenicsx._forms.region import Derivative
from ifol_fenicsx._forms.tape import Tape


class Operation(NamedTuple):
    """Something to assemble.

    Attributes:
        kind: For a residual F(u, x) and a direction v, in the order listed: F, dF/du, its diagonal,
            dF/du v, v' dF/du, and v' dF/d(u, x). For a functional, v is 1.
        tests: The numbers of the fields whose equations count, or None for all.
        trials: Those of the fields of u to differentiate in.
    """

    kind: Literal["value", "jacobian", "diagonal", "action", "adjoint", "gradient"]
    tests: tuple[int, ...] | None = None
    trials: tuple[int, ...] | None = None


VALUE = Operation("value")
JACOBIAN = Operation("jacobian")
DIAGONAL = Operation("diagonal")
GRADIENT = Operation("gradient")


class _Printed(NamedTuple):
    """The C function of each integral that has a part, their work, and the arrays they read."""

    functions: dict[int, str]
    operations: int
    read: set[int]


# The numbers of a kernel's arrays. Each input follows, with the gradient in it.
_STATE, _DIRECTION, _RESULT, _INPUTS = range(4)
_SCALAR = Term(None, None, Derivative(), 0)


class CompiledForm:
    """A residual or a functional as C kernels.

    Args:
        kernels: Its integrals, as the JAX back end has them.
        names: The names of its inputs.
        layout: The numbering of the unknown. Inputs keep DOLFINx's.
    """

    def __init__(self, kernels: Sequence[Kernel], names: Sequence[str], layout: Layout) -> None:
        self._integrals = [Integral(kernel, layout) for kernel in kernels if kernel.fluxes]
        self._arrays: dict[str | None, int] = {None: _STATE}
        self._arrays |= {name: _INPUTS + 2 * i for i, name in enumerate(names)}
        self._printed: dict[Operation, _Printed] = {}
        self._libraries: dict[tuple[Operation, Lanes], Any] = {}
        self._lock = threading.Lock()

    def source(self, operation: Operation) -> str:
        """Return an operation's C code, which has one function for each integral."""
        functions = self._print(operation).functions.values()
        return "\n\n".join(['#include "functions.h"', *functions]) + "\n"

    def operations(self, operation: Operation) -> int:
        """Return the number of vector operations that an operation takes on the whole mesh."""
        return self._print(operation).operations

    def reads(self, operation: Operation) -> set[str | None]:
        """Return the inputs that an operation depends on, with None for the unknown."""
        return {name for name, i in self._arrays.items() if i in self._print(operation).read}

    def library(self, operation: Operation, lanes: Lanes) -> Any:
        """Return an operation, compiled."""
        if (operation, lanes) not in self._libraries:
            self._libraries[operation, lanes] = lanes.compile(self.source(operation))
        return self._libraries[operation, lanes]

    def bind(
        self,
        operation: Operation,
        lanes: Lanes,
        u: np.ndarray,
        x: Mapping[str, np.ndarray],
        result: np.ndarray,
        *,
        direction: np.ndarray | None = None,
        gradients: Mapping[str, np.ndarray] | None = None,
        transposed: bool = False,
    ) -> Callable[[], None]:
        """Return a call that does an operation on these arrays, each of the shape (..., lanes).

        Args:
            operation: What to assemble.
            lanes: The arrays' lanes and precision.
            u: The unknown.
            x: The inputs.
            result: Is overwritten by the vector, the matrix's values or the functional's value.
            direction: The direction v.
            gradients: Are overwritten by the gradient in each input.
            transposed: Whether to assemble the Jacobian's transpose.
        """
        gradients, library = gradients or {}, self.library(operation, lanes)
        pairs = [(x.get(name), gradients.get(name)) for name in self._arrays if name is not None]
        arrays = Struct(u, direction, result, *(array for pair in pairs for array in pair))
        calls = []
        with self._lock:
            for i in self._print(operation).functions:
                each = self._integrals[i]
                places = each.places(transposed) if operation == JACOBIAN else None
                rows = each.cells, each.index, each.numbers(lanes.dtype), each.tables(lanes.dtype)
                calls.append(bind(library[f"integral{i}"], *rows, places, arrays))
        outputs = [array.reshape(-1).view(np.uint8) for array in (result, *gradients.values())]

        def assemble() -> None:
            for output in outputs:
                output.fill(0)
            for call in calls:
                call()

        return assemble

    def _print(self, operation: Operation) -> _Printed:
        if operation not in self._printed:
            functions, operations, read = {}, 0, set()
            for i, integral in enumerate(self._integrals):
                tape = Tape()
                outputs = self._outputs(tape, integral.kernel, operation)
                if set(outputs.values()) <= {tape.zero}:
                    continue
                plain = Printer(integral, tape, outputs, operation.kind == "diagonal")
                sources = {p: p.function(f"integral{i}") for p in (plain, plain.regrouped())}
                printer = min(sources, key=lambda each: each.operations)
                functions[i] = sources[printer]
                operations += printer.operations * integral.cells
                nodes = (tape.nodes[node] for node in tape.needed(outputs.values()))
                read |= {node[1][0] for node in nodes if node[0] == "leaf"}
            self._printed[operation] = _Printed(functions, operations, read)
        return self._printed[operation]

    def _outputs(self, tape: Tape, kernel: Kernel, operation: Operation) -> Outputs:
        def name(kind: str, key: Any) -> tuple[Any, Any]:
            return kind if kind == "fixed" else self._arrays[key.name], key

        def direction(term: Term) -> int:
            return tape.one if term == _SCALAR else tape.leaf((_DIRECTION, term))

        kind = operation.kind
        every = zip(kernel.fluxes, tape.replay(kernel.program, name), strict=True)
        chosen = {test or _SCALAR: flux for test, flux in every if _within(test, operation.tests)}
        tests, fluxes = list(chosen), list(chosen.values())
        leaves = {
            variable: tape.leaf(name("variable", variable))
            for variable in kernel.variables
            if kind == "gradient" or (variable.name is None and _within(variable, operation.trials))
        }
        if kind == "action":
            fluxes = tape.tangents(fluxes, {leaf: direction(v) for v, leaf in leaves.items()})
        if kind in ("value", "action"):
            return {(_RESULT, test, None): flux for test, flux in zip(tests, fluxes, strict=True)}
        outputs: dict[tuple[int, Term, Term | None], int] = {}
        for variable, leaf in leaves.items():
            array = _RESULT if variable.name is None else self._arrays[variable.name] + 1
            slopes = dict(zip(tests, tape.derivatives(fluxes, leaf), strict=True))
            if kind in ("adjoint", "gradient"):
                terms = (tape.multiply(slope, direction(test)) for test, slope in slopes.items())
                outputs[array, variable, None] = tape.add(*terms)
                continue
            for test, slope in slopes.items():
                own = test._replace(derivative=variable.derivative) == variable
                if own or kind == "jacobian":
                    outputs[array, test, variable] = slope
        return outputs


def _within(term: Term | None, fields: tuple[int, ...] | None) -> bool:
    return fields is None or term is None or term.field is None or term.field.number in fields
