"""A scalar program in symbolic form, which can be differentiated in forward mode."""

import math
from collections.abc import Callable, Hashable, Iterable
from functools import reduce
from typing import Any

from ifol_fenicsx._forms.graph import Program


class Tape:
    """Scalar expressions with common parts shared. A node is a number in `nodes`.

    A node is `("number", value)`, `("leaf", key)`, or an operation and the nodes that it reads,
    which come before it. Quotients and powers are rewritten so that they share their costly part.
    """

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self._index: dict[tuple[Any, ...], int] = {}
        self._fractions: dict[float, float] = {}
        self._powers: dict[int, tuple[int, float]] = {}
        self._derivatives: dict[int, dict[int, int]] = {}
        self.zero, self.one = self.number(0), self.number(1)

    def number(self, value: float) -> int:
        """Return the node of a literal."""
        return self._add("number", float(value))

    def leaf(self, key: Hashable) -> int:
        """Return the node of a value that comes from outside."""
        return self._add("leaf", key)

    def replay(self, program: Program, leaf: Callable[[str, Any], Hashable]) -> list[int]:
        """Record a program, and return its outputs. `leaf` names a fixed array or a variable."""
        values: list[int] = []
        for op, *args in program.steps:
            if op == "number":
                values.append(self.number(args[0]))
            elif op in ("fixed", "variable"):
                values.append(self.leaf(leaf(op, args[0])))
            else:
                values.append(self.apply(op, *(values[i] for i in args)))
        return [values[i] for i in program.outputs]

    def apply(self, op: str, *args: int) -> int:
        """Return the node of the NumPy function `op` of other nodes."""
        match op:
            case "add":
                return self.add(*args)
            case "multiply":
                return self.multiply(*args)
            case "divide":
                return self.multiply(args[0], self._add("reciprocal", args[1]))
            case "gate":
                # It guards reverse mode against NaN, which forward mode does not need.
                return args[1]
            case "power" if (exponent := self._value(args[1])) is not None:
                return self._power(args[0], exponent)
            case "where" if args[1] == args[2]:
                return args[1]
        return self._add(op, *args)

    def add(self, *terms: int) -> int:
        """Return the node of a sum."""
        return reduce(self._sum, terms, self.zero)

    def multiply(self, *factors: int) -> int:
        """Return the node of a product."""
        return reduce(self._product, factors, self.one)

    def operands(self, node: int) -> tuple[int, ...]:
        """Return the nodes that a node reads."""
        op, *args = self.nodes[node]
        return () if op in ("number", "leaf") else tuple(args)

    def needed(self, outputs: Iterable[int]) -> list[int]:
        """Return the nodes that some outputs depend on, in the order of evaluation."""
        found = set(outputs)
        pending = list(found)
        while pending:
            new = set(self.operands(pending.pop())) - found
            found |= new
            pending += new
        return sorted(found)

    def derivatives(self, outputs: list[int], leaf: int) -> list[int]:
        """Differentiate some nodes in a leaf. Ties are broken as UFL breaks them."""
        return self._propagate(outputs, self._derivatives.setdefault(leaf, {leaf: self.one}))

    def tangents(self, outputs: list[int], seeds: dict[int, int]) -> list[int]:
        """Differentiate some nodes in one direction, which `seeds` gives for some leaves."""
        return self._propagate(outputs, dict(seeds))

    def _propagate(self, outputs: list[int], slopes: dict[int, int]) -> list[int]:
        for node in self.needed(outputs):
            if node not in slopes:
                slopes[node] = self._chain_rule(node, slopes)
        return [slopes[node] for node in outputs]

    def _chain_rule(self, node: int, slopes: dict[int, int]) -> int:
        op, args = self.nodes[node][0], self.operands(node)
        if all(slopes[arg] == self.zero for arg in args):
            return self.zero
        if node in self._powers:
            # By its factors, the slope of x^1.5 at zero would be zero times infinity.
            base, exponent = self._powers[node]
            return self.multiply(
                self.multiply(self.number(exponent), self._power(base, exponent - 1)), slopes[base]
            )
        if op == "where":
            return self.apply("where", args[0], slopes[args[1]], slopes[args[2]])
        if op in ("maximum", "minimum"):
            first = self.apply("greater" if op == "maximum" else "less", *args)
            return self.apply("where", first, *(slopes[arg] for arg in args))
        return self.add(
            *(
                self.multiply(self._partial(node, position), slopes[arg])
                for position, arg in enumerate(args)
                if slopes[arg] != self.zero
            )
        )

    def _partial(self, node: int, position: int) -> int:
        """Return a node's derivative in one of its operands."""
        op, *args = self.nodes[node]
        a, b, minus = args[0], args[-1], self.number(-1)
        add, times, apply, power = self.add, self.multiply, self.apply, self._power
        match op:
            case "add":
                return self.one
            case "multiply":
                return args[1 - position]
            case "reciprocal":
                return times(minus, times(node, node))
            case "power" if position == 0:
                return times(b, apply("power", a, add(b, minus)))
            case "power":
                return times(node, apply("log", a))
            case "sqrt":
                return times(self.number(0.5), power(node, -1))
            case "exp":
                return node
            case "log":
                return power(a, -1)
            case "abs":
                return apply("sign", a)
            case "sin" | "sinh" | "cosh":
                return apply({"sin": "cos", "sinh": "cosh", "cosh": "sinh"}[op], a)
            case "cos":
                return times(minus, apply("sin", a))
            case "tan":
                return add(self.one, power(node, 2))
            case "tanh":
                return add(self.one, times(minus, power(node, 2)))
            case "arcsin" | "arccos":
                slope = power(add(self.one, times(minus, power(a, 2))), -0.5)
                return slope if op == "arcsin" else times(minus, slope)
            case "arctan":
                return power(add(self.one, power(a, 2)), -1)
            case "arctan2":
                top = times(minus, a) if position else b
                return times(top, power(add(power(a, 2), power(b, 2)), -1))
            case "erf":
                bell = apply("exp", times(minus, power(a, 2)))
                return times(self.number(2 / math.sqrt(math.pi)), bell)
        # Conditions and signs are constant in pieces.
        return self.zero

    def _power(self, base: int, exponent: float) -> int:
        """Multiply whole powers out, and give x^p, x^(p - 1), ... one exponential between them."""
        whole = math.floor(exponent)
        if abs(whole) > 64:
            return self._add("power", base, self.number(exponent))
        if whole != exponent:
            fraction = self._fractions.setdefault(round(exponent - whole, 14), exponent - whole)
            if fraction == 0.5:
                root = self._add("sqrt", base)
            else:
                root = self._add(
                    "exp", self.multiply(self.number(fraction), self._add("log", base))
                )
            node = self.multiply(root, self._power(base, whole))
            self._powers[node] = base, exponent
            return node
        if whole < 0:
            return self._power(self._add("reciprocal", base), -whole)
        if whole < 2:
            return base if whole else self.one
        node = self.multiply(self._power(base, whole // 2), self._power(base, whole - whole // 2))
        self._powers[node] = base, exponent
        return node

    def _sum(self, a: int, b: int) -> int:
        first, second = self._value(a), self._value(b)
        if first is not None and second is not None:
            return self.number(first + second)
        return b if a == self.zero else a if b == self.zero else self._add("add", *sorted((a, b)))

    def _product(self, a: int, b: int) -> int:
        first, second = self._value(a), self._value(b)
        if self.zero in (a, b):
            return self.zero
        if first is not None and second is not None:
            return self.number(first * second)
        if self.one in (a, b):
            return b if a == self.one else a
        return self._add("multiply", *sorted((a, b)))

    def _value(self, node: int) -> float | None:
        return self.nodes[node][1] if self.nodes[node][0] == "number" else None

    def _add(self, *key: Any) -> int:
        if key not in self._index:
            self._index[key] = len(self.nodes)
            self.nodes.append(key)
        return self._index[key]
