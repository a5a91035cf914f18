"""Printing one integral as a C function that loops over its cells.

In each cell the function gathers the dofs, evaluates what is the same at all quadrature points,
evaluates the rest point by point, and sums the results against the basis functions. No text of the
user's is printed: inputs are known by their numbers.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ifol_fenicsx._assembly.c.integral import Integral, Space, Table
from ifol_fenicsx._assembly.jax.kernels import Term
from ifol_fenicsx._forms.hoisting import regroup
from ifol_fenicsx._forms.region import Derivative
from ifol_fenicsx._forms.tape import Tape

type Outputs = Mapping[tuple[int, Term, Term | None], int]
"""The node to add, by the number of an array, the row's term and, in a matrix, the column's."""

type _Factor = float | str

# Loops over so few nodes, or over points with so little work, are written out.
_FEW_NODES = 4
_LITTLE_WORK = 600
# Sums for up to this many nodes are kept in registers.
_MANY_NODES = 12
# The values kept for all points go on the stack up to this many.
_STACK_VALUES = 4096
_VALUE = Derivative()


class Printer:
    """Prints a function. A leaf of the tape is ("fixed", number), or (array's number, term).

    With `diagonal`, a matrix's outputs go to a vector, which gets that matrix's diagonal.

    Attributes:
        operations: The vector operations that the function does in each cell.
    """

    def __init__(self, integral: Integral, tape: Tape, outputs: Outputs, diagonal: bool) -> None:
        self._diagonal = diagonal
        self._integral, self._tape = integral, tape
        self._outputs = {key: node for key, node in outputs.items() if node != tape.zero}
        self._nodes = tape.needed(self._outputs.values())
        self._varying: set[int] = set()
        for node in self._nodes:
            if self._leaf_varies(node) or self._varying.intersection(tape.operands(node)):
                self._varying.add(node)
        self._lines: list[str] = []
        self._tables: dict[bytes, str] = {}
        self._gathered: dict[str, str] = {}
        self._arrays: set[int] = set()
        self._depth, self._repeats, self.operations = 3, 1, 0

    def regrouped(self) -> "Printer":
        """Return a printer of the same outputs, with what `regroup` can move out of the loop."""
        nodes = regroup(self._tape, self._outputs.values(), self._varying)
        outputs = {key: nodes[node] for key, node in self._outputs.items()}
        return Printer(self._integral, self._tape, outputs, self._diagonal)

    def function(self, name: str) -> str:
        """Return the function's source."""
        self._evaluate()
        groups: dict[Any, dict[tuple[Derivative, Derivative | None], int]] = {}
        for (array, row, column), node in self._outputs.items():
            key = array, *(term and term._replace(derivative=_VALUE) for term in (row, column))
            groups.setdefault(key, {})[row.derivative, column and column.derivative] = node
        for (array, row, column), factors in groups.items():
            self._integrate(array, row, column, factors)
        integral = self._integral
        head = [
            f"void {name}(long cells, const int *indices, const real *numbers, const real *tables,",
            "        const int *places, vec *const *arrays) {",
            "    (void)indices, (void)numbers, (void)tables, (void)places, (void)arrays;",
            *(f"    static const real {n}[] = {_array(raw)};" for raw, n in self._tables.items()),
            *(f"    vec *restrict a{i} = arrays[{i}];" for i in sorted(self._arrays)),
            "    for (long cell = 0; cell < cells; cell++)",
            "        for (int part = 0; part < PARTS; part++) {",
            f"            const int *index = indices + cell * {integral.index.shape[1]};",
            f"            const real *number = numbers + cell * {integral.width};",
            "            (void)index, (void)number;",
            *(f"            const vec {n} = {text};" for text, n in self._gathered.items()),
        ]
        self.operations += len(self._gathered)
        return "\n".join([*head, *self._lines, "        }", "}"])

    def _evaluate(self) -> None:
        """Print the program. Node n is then vn, and at all points atn[q], or summed up sumn."""
        points = self._integral.points
        summed = {
            n for (_, *terms), n in self._outputs.items() if not any(map(self._varies, terms))
        }
        kept = {n for (_, *terms), n in self._outputs.items() if any(map(self._varies, terms))}
        # A factor that is the same at all points is applied after the sum.
        split = {node: self._split(node) for node in sorted(summed & self._varying)}
        stored, totals = sorted(kept & self._varying), sorted({rest for _, rest in split.values()})
        for node in self._nodes:
            if node not in self._varying:
                self._line(f"const vec v{node} = {self._expression(node)};")
        for node in sorted(summed - self._varying):
            self._line(f"const vec sum{node} = v{node} * (real){points};")
        if not self._varying:
            return
        storage = "" if len(stored) * points <= _STACK_VALUES else "static _Thread_local "
        for node in stored:
            self._line(f"{storage}vec at{node}[{points}];")
        for node in totals:
            self._line(f"vec total{node} = ZERO;", 0)
        inside = [node for node in self._tape.needed(stored + totals) if node in self._varying]
        with self._loop("q", points, unrolled=points * len(inside) <= _LITTLE_WORK):
            for node in inside:
                self._line(f"const vec v{node} = {self._expression(node)};")
            for node in stored:
                self._line(f"at{node}[q] = v{node};")
            for node in totals:
                self._line(f"total{node} += v{node};")
        for node, (factor, rest) in split.items():
            self._line(f"const vec sum{node} = {factor}total{rest};", bool(factor))

    def _split(self, node: int) -> tuple[str, int]:
        """Write a node as a factor that no point changes, if it has one, times another node."""
        if self._tape.nodes[node][0] == "multiply":
            factor, rest = sorted(self._tape.operands(node), key=self._varying.__contains__)
            if factor not in self._varying:
                return f"v{factor} * ", rest
        return "", node

    def _integrate(self, array: int, row: Term, column: Term | None, factors: Any) -> None:
        """Sum one component's factors against its basis functions, and add them to an array."""
        if row.field is None:
            self._line(f"{self._at(array, row.component)} += sum{factors[_VALUE, None]};")
            return
        test = self._integral.spaces[row.name, row.field]
        entry = f"{{}} * {test.components} + {row.component}"
        if column is None:
            with self._block("{"):
                target = self._at(array, f"index[{test.offset} + {entry}]")
                self._contract(test, {}, factors, 0, target)
            return
        if self._diagonal:
            self._add_diagonal(test, factors, self._at(array, f"index[{test.offset} + {entry}]"))
            return
        assert column.field is not None
        trial = self._integral.spaces[None, column.field]
        height, integral = test.nodes * test.components, self._integral
        first = integral.blocks[row.field, column.field] + column.component * height
        unrolled = max(test.nodes, trial.nodes) <= _FEW_NODES
        for j in range(trial.nodes) if unrolled else ["j"]:
            with self._block("{") if unrolled else self._loop("j", trial.nodes):
                start = f"{integral.entries} * cell + {j} * {trial.components * height} + {first}"
                self._line(f"const int *place = places + {start};", 0)
                self._contract(test, trial.tables, factors, j, self._at(array, f"place[{entry}]"))

    def _contract(self, test: Space, trials: Any, factors: Any, j: Any, target: str) -> None:
        """Add the sum of test_d[q, i] factor_de[q] trial_e[q, j] over q, d and e to `target`, at i.

        The sum over e comes first. A test derivative that is constant is applied after that over q.
        """
        tests = test.tables
        constant = sorted({d for d, _ in factors if len(tests[d].values) == 1})
        varying = sorted({d for d, _ in factors} - set(constant))

        def inner(derivative: Derivative, at_point: bool) -> list[tuple[_Factor, str]]:
            terms: list[tuple[_Factor, str]] = []
            for (d, e), node in factors.items():
                varies = d in varying or (e is not None and len(trials[e].values) > 1)
                if d == derivative and varies == at_point:
                    value = f"at{node}[q]" if node in self._varying else f"v{node}"
                    weight = 1.0 if e is None else self._entry(trials[e], j)
                    terms.append((weight, value if varies else f"sum{node}"))
            return terms

        for k, d in enumerate(constant):
            self._line(f"vec c{k} = {self._combine(inner(d, False))};", 0)
        if varying:
            self._line(f"vec r[{test.nodes}];", 0)
            for i in self._nodes_of(test):
                self._line(f"r[{i}] = ZERO;", 0)
        if varying or any(inner(d, True) for d in constant):
            points = self._integral.points
            with self._loop("q", points, unrolled=max(points, test.nodes) <= _FEW_NODES):
                for k, d in enumerate(constant):
                    if terms := inner(d, True):
                        self._line(f"c{k} = {self._combine([(1.0, f'c{k}'), *terms])};", 0)
                for k, d in enumerate(varying):
                    self._line(f"const vec w{k} = {self._combine(inner(d, True))};", 0)
                for i in self._nodes_of(test) if varying else ():
                    terms = [(self._entry(tests[d], i), f"w{k}") for k, d in enumerate(varying)]
                    self._line(f"r[{i}] = {self._combine([(1.0, f'r[{i}]'), *terms])};", 0)
        for i in self._nodes_of(test):
            terms = [(1.0, f"r[{i}]")] * bool(varying)
            terms += [(self._entry(tests[d], i), f"c{k}") for k, d in enumerate(constant)]
            self._line(f"{target.format(i)} += {self._combine(terms)};")

    def _add_diagonal(self, space: Space, factors: Any, target: str) -> None:
        """Add the sum of basis_d[q, i] factor_de[q] basis_e[q, i] over q, d and e to `target`."""
        once: list[tuple[_Factor, str]] = []
        at_points: list[tuple[_Factor, str]] = [(1.0, "r")]
        for derivatives, node in factors.items():
            tables = [space.tables[each] for each in derivatives]
            weight = " * ".join(str(self._entry(table, "i")) for table in tables)
            if all(len(table.values) == 1 for table in tables):
                once.append((weight, f"sum{node}"))
            else:
                at_points.append((weight, f"at{node}[q]" if node in self._varying else f"v{node}"))
        with self._loop("i", space.nodes):
            self._line(f"vec r = {self._combine(once)};", 0)
            if len(at_points) > 1:
                with self._loop("q", self._integral.points):
                    self._line(f"r = {self._combine(at_points)};", 0)
            self._line(f"{target.format('i')} += r;")

    def _nodes_of(self, space: Space) -> Iterator[int | str]:
        """Yield each node, or for many the variable of a loop, which compiles far more quickly."""
        if space.nodes <= _MANY_NODES:
            yield from range(space.nodes)
            return
        with self._loop("i", space.nodes):
            yield "i"

    def _expression(self, node: int) -> str:
        op, *args = self._tape.nodes[node]
        if op == "number":
            return f"splat({_literal(args[0])})"
        if op in ("add", "multiply"):
            return f"v{args[0]} {'+' if op == 'add' else '*'} v{args[1]}"
        if op != "leaf":
            return f"v_{op}({', '.join(f'v{arg}' for arg in args)})"
        array, term = args[0]
        if array == "fixed":
            offset, varies = self._integral.fixed[term]
            return f"splat(number[{offset}{' + q' * varies}])"
        if term.field is None:
            return self._at(array, term.component)
        space = self._integral.spaces[term.name, term.field]
        table, first = space.tables[term.derivative], space.offset + term.component
        square = table.start is None and 1 < space.nodes == len(table.values)
        if square and (table.values == np.eye(space.nodes)).all():
            return self._at(array, f"index[{first} + {space.components} * q]")
        dofs = [first + i * space.components for i in range(space.nodes)]
        nodal = [self._gather(self._at(array, f"index[{dof}]")) for dof in dofs]
        terms = [(self._entry(table, i), value) for i, value in enumerate(nodal)]
        if term.derivative.directions and table.balanced:
            # Differences keep a gradient's digits where the field has a large mean.
            terms = [(a, self._gather(f"{value} - {nodal[0]}")) for a, value in terms[1:] if a]
        return self._combine(terms)

    def _entry(self, table: Table, node: int | str) -> _Factor:
        """Return a basis function's value at the point q: a number, if it is known by now."""
        rows, nodes = table.values.shape
        place = f"{nodes} * q + {node}" if rows > 1 else f"{node}"
        if table.start is not None:
            return f"(tables + {table.start})[{place}]"
        if rows == 1 and isinstance(node, int):
            return float(table.values[0, node])
        raw = table.values.astype(np.float64, copy=False).tobytes()
        return f"{self._tables.setdefault(raw, f'table{len(self._tables)}')}[{place}]"

    def _combine(self, terms: Iterable[tuple[_Factor, str]]) -> str:
        parts = []
        for factor, value in terms:
            if factor in (1.0, -1.0):
                parts.append(f"{'+' if factor == 1.0 else '-'} {value}")
            elif factor != 0.0:
                parts.append(
                    f"+ {factor if isinstance(factor, str) else _literal(factor)} * {value}"
                )
            else:
                self._line(f"(void){value};", 0)
        self.operations += self._repeats * max(len(parts) - 1, 0)
        return " ".join(parts).removeprefix("+ ") or "ZERO"

    def _gather(self, text: str) -> str:
        return self._gathered.setdefault(text, f"n{len(self._gathered)}")

    def _at(self, array: int, entry: int | str) -> str:
        self._arrays.add(array)
        return f"a{array}[(long){entry} * PARTS + part]"

    def _varies(self, term: Term | None) -> bool:
        if term is None or term.field is None:
            return False
        return len(self._integral.spaces[term.name, term.field].tables[term.derivative].values) > 1

    def _leaf_varies(self, node: int) -> bool:
        op, *args = self._tape.nodes[node]
        if op != "leaf":
            return False
        array, key = args[0]
        return self._integral.fixed[key][1] if array == "fixed" else self._varies(key)

    def _line(self, text: str, operations: int = 1) -> None:
        self._lines.append("    " * self._depth + text)
        self.operations += self._repeats * operations

    @contextmanager
    def _loop(self, variable: str, count: int, unrolled: bool = False) -> Iterator[None]:
        self._lines.append(f"#pragma GCC unroll {count if unrolled else 1}")
        self._repeats *= count
        with self._block(f"for (int {variable} = 0; {variable} < {count}; {variable}++) {{"):
            yield
        self._repeats //= count

    @contextmanager
    def _block(self, opening: str) -> Iterator[None]:
        self._line(opening, 0)
        self._depth += 1
        yield
        self._depth -= 1
        self._line("}", 0)


def _array(raw: bytes) -> str:
    return f"{{{', '.join(map(_literal, np.frombuffer(raw)))}}}"


def _literal(value: float) -> str:
    if math.isfinite(value):
        return f"(real){float(value)!r}"
    return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
