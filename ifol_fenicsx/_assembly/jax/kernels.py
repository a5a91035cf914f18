"""The JAX back end at run time: gather, evaluate the generated program, scatter.

The cell axis is last in every array, because it is the long one and so the one to vectorise.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ifol_fenicsx._assembly.jax.basis import Basis, Coupling
from ifol_fenicsx._assembly.jax.sparse import Pattern, SparseMatrix
from ifol_fenicsx._forms.graph import Program
from ifol_fenicsx._forms.region import Derivative
from ifol_fenicsx._runtime.pytree import Array, add_at, record, static


class SidedField(NamedTuple):
    """A field's number, and the side that it is seen from: 1 for the "-" of a facet, else 0."""

    number: int
    side: int = 0


class Term(NamedTuple):
    """A component of a function, or of a derivative of it, at the quadrature points.

    `name` is an input's name, and None for the unknown and the test function. `field` is None for
    a Constant.
    """

    name: str | None
    field: SidedField | None
    derivative: Derivative
    component: int


type _Terms = list[list[Term]]


@record
class Kernel:
    """One integral of a residual: the sum over `fluxes` of a factor times a test term.

    Its arrays have a leading axis of chunks of cells, which `over_chunks` takes off.

    Attributes:
        shape: The numbers of points in a cell, and of cells in a chunk.
        positive: For each point, whether its quadrature weight is above zero.
        entities: The number of this rank's cells or facets. Copies fill the last chunk up.
        number: The integral's place in its form. A rank has no kernel where it has no entity.
    """

    fixed: tuple[Array, ...]
    bases: tuple[Basis, ...]
    tests: dict[SidedField, Basis]
    couplings: dict[tuple[SidedField, SidedField], Coupling]
    program: Program = static()
    sources: tuple[tuple[str | None, SidedField], ...] = static()
    variables: tuple[Term, ...] = static()
    fluxes: tuple[Term, ...] = static()
    shape: tuple[int, int] = static()
    positive: tuple[bool, ...] = static()
    entities: int = static(default=0)
    number: int = static(default=0)

    def over_chunks[T](self, add: Callable[["Kernel", T], T], total: T) -> T:
        """Add each chunk to a total, keeping no chunk's work for a backward pass."""
        if len(jax.tree.leaves(self)[0]) == 1:
            return add(jax.tree.map(lambda leaf: leaf[0], self), total)

        @jax.checkpoint
        def each(total: T, chunk: Kernel) -> tuple[T, None]:
            # Fused with the slicing, the kernel's loops would not be vectorised.
            return add(jax.lax.optimization_barrier(chunk), total), None

        return jax.lax.scan(each, total, self)[0]

    def add_residual(self, total: jax.Array, u: Array, x: dict[str, Array]) -> jax.Array:
        """Add the integral's residual to a vector."""
        # Without the barrier XLA joins all of a reverse-mode derivative into one loop, too large
        # to vectorise: 25 times slower for hyperelasticity in 3D.
        variables = {t: jax.lax.optimization_barrier(v) for t, v in self._variables(u, x).items()}
        fluxes = self._fluxes(variables, u.dtype)
        zero = jnp.zeros(self.shape, u.dtype)
        for field, basis in self.tests.items():
            parts = []
            for derivative, count in basis.rows:
                terms = [Term(None, field, derivative, c) for c in range(basis.components)]
                entries = [_over_points(fluxes.get(term, zero), count > 1) for term in terms]
                parts.append(jnp.stack(entries, axis=1))
            total = _scatter(total, basis.dofs, basis.integrate(jnp.concatenate(parts)))
        return total

    def add_jacobian(
        self, blocks: dict[tuple[int, int], Any], components: list[int], u: Array, x: dict[str, Any]
    ) -> dict[tuple[int, int], Any]:
        """Add the integral's Jacobian to blocks that have a row for each place."""
        blocks, variables = dict(blocks), self._variables(u, x)
        for (test, trial), coupling in self.couplings.items():
            height, width = self.tests[test].components, components[trial.number]
            parts = []
            for left, right, varies in coupling.parts:
                rows = [[Term(None, test, d, i) for i in range(height)] for d in left]
                columns = [[Term(None, trial, d, j) for j in range(width)] for d in right]
                slopes = self._slopes(variables, rows, columns, varies, u.dtype)
                parts.append(slopes.reshape(*slopes.shape[:3], height * width, self.shape[1]))
            pair, local = (test.number, trial.number), coupling.integrate(parts).swapaxes(1, 2)
            local = local.reshape(-1, *blocks[pair].shape[1:])
            blocks[pair] = _scatter(blocks[pair], coupling.places, local)
        return blocks

    def _variables(self, u: Array, x: dict[str, Array]) -> dict[Term, jax.Array]:
        tables = {
            (name, field): basis.evaluate(u if name is None else x[name])
            for (name, field), basis in zip(self.sources, self.bases, strict=True)
        }
        return {
            term: x[str(term.name)].reshape(-1)[term.component]
            if term.field is None
            else tables[term.name, term.field][term.derivative][term.component]
            for term in self.variables
        }

    def _fluxes(self, variables: dict[Term, Any], dtype: Any) -> dict[Term, jax.Array]:
        values = self.program(self.fixed, variables)
        return {
            term: jnp.broadcast_to(jnp.asarray(value, dtype), self.shape)
            for term, value in zip(self.fluxes, values, strict=True)
        }

    def _slopes(
        self, variables: dict[Term, Any], rows: _Terms, columns: _Terms, varies: bool, dtype: Any
    ) -> jax.Array:
        """Differentiate some fluxes in some of the unknown's terms.

        Returns:
            Shape (row derivatives, column derivatives, points, row components, column
            components, cells).
        """
        places = {t: (d, j) for d, terms in enumerate(columns) for j, t in enumerate(terms)}
        primals = {term: variables[term] for term in places if term in variables}
        zero = jnp.zeros(self.shape, dtype)

        def fluxes(values: dict[Term, Any]) -> list[list[jax.Array]]:
            found = self._fluxes(variables | values, dtype)
            return [[_over_points(found.get(t, zero), varies) for t in terms] for terms in rows]

        def along(direction: jax.Array) -> list[list[jax.Array]]:
            tangents = {
                t: jnp.broadcast_to(direction[places[t]], p.shape) for t, p in primals.items()
            }
            return jax.jvp(fluxes, [primals], [tangents])[1]

        # One vectorised pass keeps the compiled code as small as the residual's.
        directions = jnp.eye(len(places), dtype=dtype).reshape(2 * (len(columns), len(columns[0])))
        slopes = jax.vmap(jax.vmap(along, out_axes=1))(directions)
        return jnp.stack([jnp.stack(row, axis=2) for row in slopes])


@record
class GeneratedAssembler:
    """The residual and Jacobian of one sample, from kernels generated from the UFL."""

    kernels: tuple[Kernel, ...]
    patterns: dict[tuple[int, int], Pattern]
    dofs: tuple[Array, ...]

    @jax.jit
    def residual(self, u: Array, x: dict[str, Array]) -> jax.Array:
        """Assemble the residual, with no regard to Dirichlet conditions."""
        total = jnp.zeros_like(u)
        for kernel in self.kernels:
            total = kernel.over_chunks(partial(Kernel.add_residual, u=u, x=x), total)
        return total

    @jax.jit
    def jacobian(self, u: Array, x: dict[str, Array]) -> SparseMatrix:
        """Assemble the Jacobian, with no regard to Dirichlet conditions."""
        counts = [dofs.shape[1] for dofs in self.dofs]
        blocks, shapes = {}, {}
        for (i, j), pattern in self.patterns.items():
            shapes[i, j] = (*pattern.columns.shape, counts[i], counts[j])
            # XLA copies an array to give it an axis of length one.
            entries = [counts[i] * counts[j]] * (counts[i] * counts[j] > 1)
            blocks[i, j] = jnp.zeros((pattern.columns.size, *entries), u.dtype)
        add = partial(Kernel.add_jacobian, components=counts, u=u, x=x)
        for kernel in self.kernels:
            blocks = kernel.over_chunks(add, blocks)
        values = {pair: block.reshape(shapes[pair]) for pair, block in blocks.items()}
        return SparseMatrix(values, self.patterns, self.dofs, jnp.zeros_like(u))


def _scatter(total: jax.Array, places: Array, values: jax.Array) -> jax.Array:
    # The barrier keeps XLA from copying the values into a layout of its own choice.
    return add_at(total, places, jax.lax.optimization_barrier(values))


def _over_points(flux: jax.Array, varies: bool) -> jax.Array:
    """Sum a flux over the points if the basis function that it meets is the same at all."""
    return flux if varies else reduce(jnp.add, jnp.split(flux, len(flux)))
