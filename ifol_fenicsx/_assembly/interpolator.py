"""Interpolating expressions of the unknown and the inputs, by FFCx, in C lanes or in JAX."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from ifol_fenicsx._assembly.c.kernels import VALUE, CompiledForm
from ifol_fenicsx._assembly.c.lanes import Lanes
from ifol_fenicsx._assembly.ffcx import host_vector
from ifol_fenicsx._assembly.jax.generate import generate_kernels
from ifol_fenicsx._assembly.jax.kernels import Kernel
from ifol_fenicsx._assembly.layout import Layout
from ifol_fenicsx._forms.interpolation import interpolation_forms
from ifol_fenicsx._forms.weak_form import WeakForm, compile_form, values_of
from ifol_fenicsx._runtime.callback import HostFunction
from ifol_fenicsx._runtime.pytree import Array, add_at, record, static, take
from ifol_fenicsx._runtime.ranks import Ranks


@record
class JaxInterpolator:
    """The interpolation of one sample as a JAX function. Collective.

    Attributes:
        kernels: For each form, its generated kernels, if `vectors` is empty.
        matrices: For each form and result, the rows, columns and values of its sparse matrix.
        vectors: Otherwise, each form as FFCx assembles it.
        lengths: The length of each form's vector.
        sizes: That of each result.
        ranks: The ranks that share each result.
        names: The name that the kernels know the unknown by, and then the inputs' names.
    """

    kernels: tuple[tuple[Kernel, ...], ...]
    matrices: tuple[dict[str, tuple[Array, Array, Array]], ...]
    vectors: tuple[HostFunction, ...] = static()
    lengths: tuple[int, ...] = static()
    sizes: tuple[tuple[str, int], ...] = static()
    ranks: tuple[tuple[str, Ranks], ...] = static()
    names: tuple[str, ...] = static()

    def __call__(self, u: Array, x: Mapping[str, Array]) -> dict[str, jax.Array]:
        """Return the dofs of each expression."""
        results = {name: jnp.zeros(size, u.dtype) for name, size in self.sizes}
        for number, matrices in enumerate(self.matrices):
            if self.vectors:
                values = self.vectors[number](u, *(x[n].reshape(-1) for n in self.names[1:]))
            else:
                values = jnp.zeros(self.lengths[number], u.dtype)
                add = partial(Kernel.add_residual, u=u, x={**x, self.names[0]: u})
                for kernel in self.kernels[number]:
                    values = kernel.over_chunks(add, values)
            for name, (rows, columns, weights) in matrices.items():
                results[name] = add_at(results[name], rows, weights * take(values, columns))
        return {n: ranks.assembled(ranks.depend(results[n], (u, x))) for n, ranks in self.ranks}


def as_numbered(size: int) -> Layout:
    """Return DOLFINx's own numbering, for a vector that has no matrix."""
    return Layout(np.ones(size, bool), lambda: csr_array((size, size)), owned=size, reorder=False)


class Interpolator:
    """Interpolates expressions, each in the space of the input that it is named after. Collective.

    Args:
        weak: The problem's form.
        expressions: The expressions, on its copies.
        what: How errors name them.

    Attributes:
        generated: Whether `generate` has made kernels, which `in_lanes` needs.
    """

    def __init__(self, weak: WeakForm, expressions: Mapping[str, Any], what: str) -> None:
        spaces = {name: weak.inputs[name].function_space for name in expressions}
        self._weak, self.generated = weak, False
        self._parts = interpolation_forms({n: (expressions[n], V) for n, V in spaces.items()}, what)
        self._ranks = {name: Ranks(V) for name, V in spaces.items()}
        self._sizes = {name: values_of(weak.inputs[name]).size for name in expressions}
        # To the kernels the unknown is one more input, as their test function is in another space.
        self._unknown = "_" * (1 + max(map(len, weak.inputs)))
        self._kernels: list[tuple[Kernel, ...]] = []

    def generate(self) -> None:
        """Generate the kernels, or raise `UnsupportedFormError`."""
        inputs = {self._unknown: self._weak.u, **self._weak.inputs}
        found = [generate_kernels(part.form, part.like, inputs) for part in self._parts]
        self._kernels = [tuple(kernel for kernel in each if kernel.fluxes) for each in found]
        self.generated = True

    def by_ffcx(self, u: np.ndarray, x: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Interpolate for one sample. Collective."""
        results = {name: np.zeros(size) for name, size in self._sizes.items()}
        for part, form in zip(self._parts, self._by_ffcx, strict=True):
            values = np.zeros(part.like.x.array.size)
            with self._weak.lock:
                self._weak.assign(x, u)
                fem.assemble_vector(values, form)
            for name, matrix in part.matrices.items():
                results[name] += matrix @ values
        return {name: self._ranks[name].add_copies(each) for name, each in results.items()}

    def in_lanes(self, u: np.ndarray, x: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Interpolate for a group. Arrays are from `Lanes.zeros`, flat and in DOLFINx's order."""
        lanes, results = Lanes(u.shape[1], u.dtype), dict[str, np.ndarray]()
        for part, form in zip(self._parts, self._in_c, strict=True):
            values = lanes.zeros(part.like.x.array.size)
            form.bind(VALUE, lanes, u, {**x, self._unknown: u}, values)()
            for name, matrix in part.matrices.items():
                found = matrix @ values
                results[name] = results[name] + found if name in results else found
        return {n: results[n] if n in results else lanes.zeros(s) for n, s in self._sizes.items()}

    def in_jax(self) -> JaxInterpolator:
        """Return the JAX function, with its arrays on the host."""
        matrices = tuple(
            {name: (*m.tocoo().coords, m.data) for name, m in part.matrices.items()}
            for part in self._parts
        )
        return JaxInterpolator(
            tuple(self._kernels),
            matrices,
            self._on_host,
            tuple(part.like.x.array.size for part in self._parts),
            tuple(self._sizes.items()),
            tuple(self._ranks.items()),
            (self._unknown, *self._weak.inputs),
        )

    @cached_property
    def _by_ffcx(self) -> list[fem.Form]:
        return [compile_form(part.form) for part in self._parts]

    @cached_property
    def _on_host(self) -> tuple[HostFunction, ...]:
        return () if self.generated else tuple(host_vector(p.form, self._weak) for p in self._parts)

    @cached_property
    def _in_c(self) -> list[CompiledForm]:
        names = [self._unknown, *self._weak.inputs]
        return [
            CompiledForm(kernels, names, as_numbered(part.like.x.array.size))
            for part, kernels in zip(self._parts, self._kernels, strict=True)
        ]
