"""Dirichlet values as a function of the inputs."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import jax
import numpy as np
from dolfinx import fem

from ifol_fenicsx._forms.fields import cell_dofs
from ifol_fenicsx._forms.functions import is_value_of, with_ghosts
from ifol_fenicsx._forms.weak_form import Coefficient, values_of
from ifol_fenicsx._runtime.collective import together
from ifol_fenicsx._runtime.pytree import Array, record, take


@record
class Boundary:
    """The Dirichlet conditions of a problem.

    Attributes:
        free: For each dof, whether no condition holds it.
        values: For each dof, its fixed Dirichlet value, or zero.
        varying: For each input that is a Dirichlet value, the dofs that it sets and the entries of
            it that they take.
    """

    free: Array
    values: Array
    varying: dict[str, tuple[Array, Array]]

    def at(self, x: Mapping[str, Array]) -> jax.Array:
        """Return one sample's Dirichlet values, zero on the free dofs, in JAX."""
        values = self.values
        for name, (dofs, entries) in self.varying.items():
            values = values.at[dofs].set(take(x[name].reshape(-1), entries), unique_indices=True)
        return values

    def on_host(self, x: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return one sample's Dirichlet values, zero on the free dofs, in NumPy."""
        values = self.values.copy()
        for name, (dofs, entries) in self.varying.items():
            values[dofs] = np.ravel(x[name])[entries]
        return values


def read_boundary(
    V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC], inputs: Mapping[str, Coefficient]
) -> Boundary:
    """Record what the conditions set now; a later one overrides an earlier one. Collective."""
    values, source, entry = fem.Function(V), fem.Function(V), fem.Function(V)
    names = list(inputs)
    for bc in bcs:
        dofs, _ = bc.dof_indices()
        bc.set(values.x.array)
        source.x.array[dofs] = -1
        for number, name in enumerate(names, start=1):
            if is_value_of(bc, inputs[name]):
                source.x.array[dofs] = number
                with _numbered(inputs[name]):
                    bc.set(entry.x.array)
    # The user may have set only the owned entries of a Function.
    values.x.scatter_forward()
    _check(source, values)
    varying = {}
    for number, name in enumerate(names, start=1):
        if any(is_value_of(bc, inputs[name]) for bc in bcs):
            dofs = np.flatnonzero(source.x.array == number)
            varying[name] = dofs, entry.x.array[dofs].astype(np.int32)
    return Boundary(source.x.array == 0, np.where(source.x.array < 0, values.x.array, 0.0), varying)


def _check(source: fem.Function, values: fem.Function) -> None:
    """Refuse conditions that the ranks disagree about, or whose fixed values are not finite."""
    V, owners = source.function_space, with_ghosts(source.function_space, source.x.array)
    assembled = cell_dofs(V)[: V.mesh.topology.index_map(V.mesh.topology.dim).size_local]
    with together(V.mesh.comm):
        if (owners != source.x.array)[assembled].any():
            raise ValueError(
                "A Dirichlet condition lists a dof on only some of the ranks that share it. List "
                "ghosts too, as fem.locate_dofs_topological and locate_dofs_geometrical do."
            )
        if not np.isfinite(values.x.array[source.x.array < 0]).all():
            raise ValueError("A fixed Dirichlet value is NaN or infinity. Give finite values.")


@contextmanager
def _numbered(coefficient: Coefficient) -> Iterator[None]:
    """Fill a coefficient with its entries' numbers for a moment, to see where each one goes."""
    array = values_of(coefficient)
    saved = array.copy()
    try:
        array[...] = np.arange(array.size).reshape(array.shape)
        yield
    finally:
        array[...] = saved
