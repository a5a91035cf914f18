"""The JAX back end at set-up: kernels generated from a UFL residual."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import ufl
from dolfinx import fem

from ifol_fenicsx._assembly.jax.basis import Basis, Coupling, Table
from ifol_fenicsx._assembly.jax.kernels import GeneratedAssembler, Kernel, SidedField, Term
from ifol_fenicsx._assembly.jax.sparse import pattern_of_cells
from ifol_fenicsx._forms.fields import Field, leaves, split_fields
from ifol_fenicsx._forms.graph import Graph
from ifol_fenicsx._forms.quadrature import lower
from ifol_fenicsx._forms.region import Derivative, Region, Scattered, locate
from ifol_fenicsx._forms.translate import Linear, Translator

# A large integral is assembled in chunks with about this many entries in their cells' Jacobians.
_CHUNK_ENTRIES = 2**18
# The derivative of each chunk's gather fills a whole vector, so they must not be too many.
_MOST_CHUNKS = 128


def generate(form: ufl.Form, u: fem.Function, inputs: Mapping[str, Any]) -> GeneratedAssembler:
    """Generate the kernels of a residual, and lay out its Jacobian. Collective."""
    return _link(generate_kernels(form, u, inputs), split_fields(u.function_space))


def generate_kernels(
    form: ufl.Form, u: fem.Function, inputs: Mapping[str, Any], at: Scattered | None = None
) -> list[Kernel]:
    """Generate a kernel for each integral of a form whose rules are pinned. Collective.

    Args:
        form: A residual, or a functional, whose kernels have the one flux None.
        u: Its unknown.
        inputs: The Functions and Constants that vary. All else is folded into fixed arrays.
        at: Points that replace the cells and the rule of a form with one integral.

    Raises:
        UnsupportedFormError: With the name of what only the DOLFINx back end can assemble.
    """
    V = u.function_space
    known: dict[Any, tuple[Field, ...]] = {}

    def fields(space: fem.FunctionSpace) -> tuple[Field, ...]:
        if space._cpp_object not in known:
            known[space._cpp_object] = split_fields(space)
        return known[space._cpp_object]

    names: dict[Any, str | None] = {u: None} | {value: name for name, value in inputs.items()}
    tags = form.subdomain_data()[V.mesh.ufl_domain()]
    kernels, numbers = [], itertools.count()
    for data in lower(form).integral_data:
        kind = data.integral_type
        entities = (
            at.sides[0].cells if at else locate(V.mesh, kind, data.subdomain_id, tags[kind][0])
        )
        for integral in data.integrals:
            number = next(numbers)
            dofs = V.element.space_dimension * (2 if kind == "interior_facet" else 1)
            regions = (Region(V.mesh, *chunk, integral) for chunk in _chunks(entities, dofs))
            generators = (_Generator(each, names, fields) for each in ([at] if at else regions))
            chunks = [each.kernel(integral.integrand(), V) for each in generators]
            if len(entities):
                kernel = jax.tree.map(_stack, *chunks)
                kernels.append(replace(kernel, entities=len(entities), number=number))
    return kernels


def _chunks(entities: np.ndarray, dofs: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield equal parts of the entities, each with a mask of those that are not filling."""
    entries = len(entities) * dofs**2
    count = 1 if entries <= 4 * _CHUNK_ENTRIES else min(-(-entries // _CHUNK_ENTRIES), _MOST_CHUNKS)
    if count == 1:
        yield entities, np.ones(1)
        return
    for numbers in np.arange(count * -(-len(entities) // count)).reshape(count, -1):
        yield entities.take(numbers, axis=0, mode="clip"), numbers < len(entities)


def _stack(*chunks: np.ndarray) -> np.ndarray:
    """Stack the chunks' arrays. Tables with fewer variants than others repeat their last."""
    most = max(chunk.shape[-1] for chunk in chunks)
    return np.stack([chunk.take(np.arange(most), axis=-1, mode="clip") for chunk in chunks])


def _link(kernels: list[Kernel], fields: tuple[Field, ...]) -> GeneratedAssembler:
    """Lay out the Jacobian, and turn each coupling's pairs of nodes into places in it."""
    blocks: dict[tuple[int, int], list[Any]] = {}
    for kernel in kernels:
        for test, trial in kernel.couplings:
            blocks.setdefault((test.number, trial.number), []).append((kernel, (test, trial)))
    patterns = {}
    for block, owners in sorted(blocks.items()):
        patterns[block], places = pattern_of_cells([k.couplings[pair].places for k, pair in owners])
        for (kernel, pair), mine in zip(owners, places, strict=True):
            kernel.couplings[pair] = replace(kernel.couplings[pair], places=mine)
    return GeneratedAssembler(tuple(kernels), patterns, tuple(field.dofs for field in fields))


class _Generator:
    """Builds the kernel of one integral."""

    def __init__(
        self,
        region: Region,
        names: dict[Any, str | None],
        fields: Callable[[fem.FunctionSpace], tuple[Field, ...]],
    ) -> None:
        self.region, self.names, self.fields = region, names, fields
        self.graph = Graph()
        self.sources: dict[tuple[str | None, SidedField], Field] = {}

    def kernel(self, integrand: Any, V: fem.FunctionSpace) -> Kernel:
        fluxes = Translator(self.graph, self._leaf)(integrand, (), {})
        program, fixed = self.graph.compile(fluxes.values())
        variables = tuple(program.variables)
        sources = {
            source: self._basis(field, source[1].side, used, source[0] is None and field.nodal)
            for source, field in self.sources.items()
            if (used := [term.derivative for term in variables if term[:2] == source])
        }
        unknown = {
            SidedField(number, side): field
            for number, field in enumerate(self.fields(V))
            for side in range(len(self.region.sides))
        }
        tests = {
            key: self._basis(field, key.side, used, differences=False)
            for key, field in unknown.items()
            if (used := [term.derivative for term in fluxes if term and term.field == key])
        }
        meeting: dict[tuple[SidedField, SidedField], set[tuple[Derivative, Derivative]]] = {}
        for test, node in fluxes.items():
            for trial in self.graph.reads[node]:
                if test and trial.name is None:
                    pair = test.field, trial.field
                    meeting.setdefault(pair, set()).add((test.derivative, trial.derivative))
        couplings = {
            pair: self._coupling([(unknown[key], key.side) for key in pair], sorted(derivatives))
            for pair, derivatives in meeting.items()
        }
        return Kernel(
            fixed,
            tuple(sources.values()),
            tests,
            couplings,
            program=program,
            sources=tuple(sources),
            variables=variables,
            fluxes=tuple(fluxes),
            shape=self.region.shape,
            positive=self.region.positive,
        )

    def _leaf(
        self, terminal: Any, index: tuple[int, ...], directions: tuple[int, ...], side: int
    ) -> Linear:
        graph, cells = self.graph, self.region.sides[side]
        key = terminal, index, directions, side
        if isinstance(terminal, ufl.Constant):
            if terminal not in self.names:
                return {None: graph.number(terminal.value[index])}
            flat = _flatten(index, terminal.ufl_shape)
            return {None: graph.variable(Term(self.names[terminal], None, Derivative(), flat))}
        if not isinstance(terminal, ufl.Argument | ufl.Coefficient):
            return {None: graph.fixed(key, lambda: cells.geometry(terminal, index, directions))}

        space = terminal.ufl_function_space()
        fields = self.fields(space)
        # A field has several components by repeating its element, or by a vector-valued one.
        # UFL gives a symmetric tensor as many places as a full one, and leaves the last unused.
        components = [
            (number, *divmod(place, fields[number].element.reference_value_size))
            for number, leaf in enumerate(leaves(space.ufl_element()))
            for place in range(leaf.reference_value_size)
        ]
        flat = _flatten(index, space.ufl_element().reference_value_shape)
        number, component, of_element = components[flat]
        field, derivative = fields[number], Derivative(directions, of_element)
        if directions and not cells.reference(field.element, derivative).any():
            return {}
        term = Term(self.names.get(terminal), SidedField(number, side), derivative, component)
        if isinstance(terminal, ufl.Argument):
            return {term: graph.one}
        if terminal in self.names:
            self.sources[term.name, SidedField(number, side)] = field
            return {None: graph.variable(term)}

        def evaluate() -> np.ndarray:
            values = terminal.x.array[field.dofs[field.cells[cells.cells], component]]
            return cells.evaluate(field, derivative, values)

        return {None: graph.fixed(key, evaluate)}

    def _rows(self, field: Field, side: int, derivative: Derivative) -> int:
        return self.region.sides[side].reference(field.element, derivative).shape[1]

    def _table(self, field: Field, side: int, derivatives: Iterable[Derivative]) -> Table:
        return Table(*self.region.sides[side].tables(field, list(derivatives)))

    def _nodes(self, field: Field, side: int) -> np.ndarray:
        return field.cells[self.region.sides[side].cells]

    def _basis(self, field: Field, side: int, used: list[Derivative], differences: bool) -> Basis:
        rows = {d: self._rows(field, side, d) for d in sorted(set(used))}
        table = self._table(field, side, rows)
        differences = differences and any(d.directions for d in rows)
        if differences:
            table.values[:, 0] = table.values.sum(axis=1).round(13)
        dofs = field.dofs[self._nodes(field, side)].transpose(1, 2, 0)
        return Basis(dofs.ravel(), table, tuple(rows.items()), dofs.shape[1], differences)

    def _coupling(
        self, pair: list[tuple[Field, int]], derivatives: list[tuple[Derivative, Derivative]]
    ) -> Coupling:
        """Return a coupling whose `places` still holds the row and the column nodes."""
        test, trial = pair
        groups: dict[tuple[bool, bool], list[tuple[Derivative, Derivative]]] = {}
        for i, j in derivatives:
            varies = self._rows(*test, i) > 1, self._rows(*trial, j) > 1
            groups.setdefault(varies, []).append((i, j))
        factors, parts = [], []
        for varies, pairs in groups.items():
            left, right = (tuple(sorted(set(each))) for each in zip(*pairs, strict=True))
            parts.append((left, right, any(varies)))
            factors.append((self._table(*test, left), self._table(*trial, right)))
        nodes = self._nodes(*test).T, self._nodes(*trial).T
        if any(table.variants is not None for tables in factors for table in tables):
            return Coupling(None, tuple(factors), nodes, tuple(parts))
        products = []
        for (left, right, _), (first, second) in zip(parts, factors, strict=True):
            tables = np.split(first.values, len(left)), np.split(second.values, len(right))
            for a, b in itertools.product(*tables):
                products.append((a[:, :, None] * b[:, None]).reshape(-1, a.shape[1] * b.shape[1]))
        return Coupling(np.concatenate(products).T, (), nodes, tuple(parts))


def _flatten(index: tuple[int, ...], shape: tuple[int, ...]) -> int:
    return int(np.ravel_multi_index(index, shape)) if index else 0
