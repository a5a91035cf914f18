"""A graph of scalar operations, evaluated in NumPy where it is fixed and in JAX where not."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

# Operations that can give NaN or infinity, or whose derivative can.
_SINGULAR = {"divide", "power", "sqrt", "log", "exp", "arccos", "arcsin", "arctan2", "cosh", "sinh"}


# All that a program can do. A file may name nothing else.
OPERATIONS = _SINGULAR | {
    "add", "multiply", "reciprocal", "abs", "sign", "minimum", "maximum", "where", "gate",
    "cos", "sin", "tan", "tanh", "arctan", "erf",
    "equal", "not_equal", "less", "greater", "less_equal", "greater_equal",
    "logical_and", "logical_or", "logical_not",
}  # fmt: skip


def _power(base: Any, exponent: Any) -> Any:
    # XLA calls the C library for a fractional power, and would do so anew for each flux.
    value = jnp.power(base, exponent)
    return value if isinstance(exponent, int) else jax.lax.optimization_barrier(value)


_IN_JAX: dict[str, Callable[..., Any]] = {
    "power": _power,
    "erf": jax.scipy.special.erf,
    "gate": lambda keep, value: jnp.where(keep, value, jax.lax.stop_gradient(value)),
    # UFL takes the derivative of |x| at zero to be zero, and JAX takes it to be one.
    "abs": lambda value: jnp.sign(value) * value,
    # At a tie UFL differentiates the second operand, and JAX takes the mean of the two.
    "maximum": lambda a, b: jnp.where(a > b, a, b),
    "minimum": lambda a, b: jnp.where(a < b, a, b),
}


def _in_numpy(op: str) -> Callable[..., Any]:
    if op == "gate":
        return lambda keep, value: value
    return scipy.special.erf if op == "erf" else getattr(np, op)


@dataclass(frozen=True)
class Program:
    """Straight-line code. A step is an operation and the numbers of the steps that it reads."""

    steps: tuple[tuple[Any, ...], ...]
    outputs: tuple[int, ...]

    def __call__(self, fixed: tuple[Any, ...], variables: Mapping[Any, Any]) -> list[Any]:
        """Evaluate the outputs in JAX, from the hoisted arrays and the variables' values."""
        return self._run(fixed, variables, lambda op: _IN_JAX.get(op) or getattr(jnp, op))

    def on_host(self, variables: Mapping[Any, Any], fixed: tuple[Any, ...] = ()) -> list[Any]:
        """Evaluate the outputs in NumPy."""
        with np.errstate(all="ignore"):
            return self._run(fixed, variables, _in_numpy)

    def check(self) -> None:
        """Refuse a program that is anything but arithmetic on its own earlier steps."""
        for place, (op, *args) in enumerate(self.steps):
            if op == "number":
                valid = isinstance(args[0], int | float)
            elif op in ("fixed", "variable"):
                valid = len(args) == 1
            else:
                valid = op in OPERATIONS and all(0 <= arg < place for arg in args)
            if not valid:
                raise ValueError(f"step {place} of a scalar program is not arithmetic")

    @property
    def variables(self) -> list[Any]:
        """The keys of the variables that it reads."""
        return [step[1] for step in self.steps if step[0] == "variable"]

    def _run(self, fixed: Any, variables: Any, function: Callable[[str], Any]) -> list[Any]:
        values: list[Any] = []
        for op, *args in self.steps:
            if op == "number":
                values.append(args[0])
            elif op == "fixed":
                values.append(fixed[args[0]])
            elif op == "variable":
                values.append(variables[args[0]])
            else:
                values.append(function(op)(*(values[i] for i in args)))
        return [values[i] for i in self.outputs]


class Graph:
    """Scalar expressions with common parts shared. A node is a number in `nodes`.

    Whatever depends on no variable is computed at once, in float64, as an array that broadcasts
    to (points, cells).
    """

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.reads: list[frozenset[Any]] = []
        self._singular: list[bool] = []
        self._values: dict[int, Any] = {}
        self._index: dict[tuple[Any, ...], int] = {}
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def number(self, value: float) -> int:
        """Return the node of a literal."""
        return self.fixed(float(value), lambda: float(value))

    def fixed(self, key: Hashable, compute: Callable[[], Any]) -> int:
        """Return the node of an array that no sample changes, computing it on first use."""
        node = self._add(("fixed", key), frozenset())
        if node not in self._values:
            self._values[node] = compute()
        return node

    def variable(self, key: Hashable) -> int:
        """Return the node of a value that is given at each evaluation."""
        return self._add(("variable", key), frozenset([key]))

    def apply(self, op: str, *args: int) -> int:
        """Return the node of the NumPy function `op` of other nodes."""
        if op in ("add", "multiply"):
            neutral = self.zero if op == "add" else self.one
            args = tuple(sorted(args))
            if op == "multiply" and self.zero in args:
                return self.zero
            if neutral in args:
                return args[1] if args[0] == neutral else args[0]
        if op == "where":
            keep, yes, no = args
            args = keep, self._gate(yes, keep), self._gate(no, self.apply("logical_not", keep))
        reads = frozenset[Any]().union(*(self.reads[i] for i in args))
        if not reads:
            function = _in_numpy(op)
            # The branch of a conditional that is not taken may well be undefined.
            with np.errstate(all="ignore"):
                return self.fixed((op, *args), lambda: function(*(self._values[i] for i in args)))
        if op == "divide" and not self.reads[args[1]]:
            return self.apply("multiply", args[0], self.apply("divide", self.one, args[1]))
        singular = op in _SINGULAR or any(self._singular[i] or self._undefined(i) for i in args)
        return self._add((op, *args), reads, singular)

    def compile(self, outputs: Iterable[int]) -> tuple[Program, tuple[np.ndarray, ...]]:
        """Return the code for some nodes, and the hoisted arrays that it reads."""
        outputs = tuple(outputs)
        needed, pending = set(outputs), list(outputs)
        while pending:
            op, *args = self.nodes[pending.pop()]
            if op not in ("fixed", "variable"):
                pending += [i for i in args if i not in needed]
                needed.update(args)
        position = {node: i for i, node in enumerate(sorted(needed))}
        steps: list[tuple[Any, ...]] = []
        arrays: list[np.ndarray] = []
        for node in position:
            op, *args = self.nodes[node]
            if op == "variable":
                steps.append((op, *args))
            elif op != "fixed":
                steps.append((op, *(position[i] for i in args)))
            elif np.ndim(self._values[node]) == 0:
                value = float(self._values[node])
                # A whole exponent must be an int, to be multiplied out and allow a negative base.
                whole = value.is_integer() and abs(value) <= 64
                steps.append(("number", int(value) if whole else value))
            else:
                steps.append(("fixed", len(arrays)))
                arrays.append(self._values[node])
        return Program(tuple(steps), tuple(position[i] for i in outputs)), tuple(arrays)

    def _add(self, key: tuple[Any, ...], reads: frozenset[Any], singular: bool = False) -> int:
        if key not in self._index:
            self._index[key] = len(self.nodes)
            self.nodes.append(key)
            self.reads.append(reads)
            self._singular.append(singular)
        return self._index[key]

    def _undefined(self, node: int) -> bool:
        return node in self._values and not np.isfinite(self._values[node]).all()

    def _gate(self, root: int, keep: int) -> int:
        """Copy a branch of a conditional so that derivatives leave it only where it is taken.

        Reverse mode sends a zero into the other branch, and zero times its NaN is NaN.
        """
        if not self._singular[root]:
            return root
        copies: dict[int, int] = {}

        def copy(node: int) -> int:
            if node not in copies:
                op, *args = self.nodes[node]
                if self._singular[node]:
                    copies[node] = self._add((op, *map(copy, args)), self.reads[node], True)
                elif self.reads[node] and not _is_condition(op):
                    copies[node] = self._add(("gate", keep, node), self.reads[node])
                else:
                    copies[node] = node
            return copies[node]

        return copy(root)


def _is_condition(op: str) -> bool:
    return op.startswith(("logical", "less", "greater")) or op.endswith("equal")
