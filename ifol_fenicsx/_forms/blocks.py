"""Several unknowns as one Function, in a mixed space whose dofs are numbered block by block.

DOLFINx interleaves the fields of a mixed space. This space gets a dofmap of its own instead, so
that its array is the blocks' arrays one after another, and no solver need know of blocks. On a mesh
that is split over ranks all owned dofs must precede the ghosts, and `order` undoes that.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import common, cpp, fem, graph
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.apply_restrictions import apply_restrictions

from ifol_fenicsx._forms import functions
from ifol_fenicsx._forms.fields import StackedSpace, cell_dofs
from ifol_fenicsx._forms.quadrature import polyset_of

# An MPI tag for finding out which ranks hold a rank's dofs as ghosts.
_TAG = 1729


class Blocks:
    """The user's unknowns, and the one that stands for them. Collective.

    Attributes:
        functions: The user's unknowns.
        whole: The Function that holds them all, with the values that they had at first.
        places: For each block, where its array lies in that of `whole`.
        order: Those, one after another. On one rank it counts up from zero.
    """

    def __init__(self, unknowns: Sequence[fem.Function]) -> None:
        self.functions = list(unknowns)
        W, self.places = _stacked_space([each.function_space for each in unknowns])
        self.order = np.concatenate(self.places)
        self.whole = fem.Function(W, name=", ".join(each.name for each in unknowns))
        self.whole.x.array[self.order] = np.concatenate([each.x.array for each in unknowns])

    def holds(self, coefficient: Any) -> bool:
        """Return whether an object is one of the unknowns, or a view of one."""
        return any(functions.shares_values(coefficient, each) for each in self.functions)

    def part(self, whole: Any, number: int) -> Any:
        """Return one block of a Function or a test function in the mixed space, in its shape."""
        layouts = [_components(each.function_space) for each in self.functions[: number + 1]]
        return functions.take(whole, sum(each.max() + 1 for each in layouts[:-1]) + layouts[-1])

    def substitute[T](self, expression: T) -> T:
        """Write a form or an expression in terms of `whole`."""
        mapping = {}
        for coefficient in extract_coefficients(expression):
            for number, block in enumerate(self.functions):
                if not functions.shares_values(coefficient, block):
                    continue
                part = functions.as_part_of(coefficient, block, self.part(self.whole, number))
                if part is None:
                    raise ValueError(
                        f"The Function {coefficient.name!r} shares its array with the unknown "
                        f"{block.name!r}, but is in another space. Make a copy."
                    )
                mapping[coefficient] = part
        if not mapping:
            return expression
        expanded = expand_derivatives(expression)
        if isinstance(expanded, ufl.Form):
            expanded = ufl.Form(list(map(_with_sides, expanded.integrals())))
        return ufl.replace(expanded, mapping)

    def condition(self, bc: fem.DirichletBC) -> "Condition":
        """Return a Dirichlet condition on one block as a condition on the whole."""
        (places,) = (
            places
            for block, places in zip(self.functions, self.places, strict=True)
            if block.function_space._cpp_object.contains(bc.function_space)
        )
        return Condition(bc, places)

    def joined(self, value: Any, what: str) -> Any:
        """Replace each list of one Function for each block, in a batch too, by one array."""
        if not isinstance(value, list | tuple) or not value:
            return value
        if len(value) != len(self.functions) or not all(
            isinstance(each, fem.Function) for each in value
        ):
            if any(isinstance(each, fem.Function) for each in value):
                count = len(self.functions)
                raise ValueError(f"{what} must have a Function for each of the {count} unknowns.")
            return [self.joined(each, what) for each in value]
        spaces = (block.function_space for block in self.functions)
        return np.concatenate(
            [functions.values_in(*pair, what) for pair in zip(spaces, value, strict=True)]
        )


@dataclass(frozen=True, eq=False)
class Condition:
    """What `read_boundary` asks of a `fem.DirichletBC`, for one that is set on a block."""

    bc: fem.DirichletBC
    places: np.ndarray

    @property
    def g(self) -> Any:
        """The object that holds the values."""
        return self.bc.g

    def dof_indices(self) -> tuple[np.ndarray, int]:
        """Return the dofs in the whole array, and how many of them this rank owns."""
        dofs, owned = self.bc.dof_indices()
        return self.places[dofs], owned

    def set(self, whole: np.ndarray) -> None:
        """Write the values to the whole array."""
        block = whole[self.places]
        self.bc.set(block)
        whole[self.places] = block


class _Stacked(basix.ufl._MixedElement):
    """A mixed element that does not impose a quadrature block's rule on the others' terms."""

    has_custom_quadrature = False

    @property
    def polyset_type(self) -> basix.PolysetType:
        return polyset_of(self.sub_elements)


def _with_sides(integral: ufl.Integral) -> ufl.Integral:
    """Give continuous Functions a side, which they need as parts of a discontinuous whole."""
    if integral.integral_type() != "interior_facet":
        return integral
    return apply_restrictions(integral, {integral.ufl_domain(): "+"})


def _components(V: fem.FunctionSpace) -> np.ndarray:
    """Number the components of a block as its stand-in has them, in the block's shape."""
    shape = tuple(V.value_shape)
    if not V.ufl_element().is_symmetric:
        return np.arange(int(np.prod(shape))).reshape(shape)
    # Only the lower triangle is stored, row by row.
    high, low = np.maximum(*np.indices(shape)), np.minimum(*np.indices(shape))
    return high * (high + 1) // 2 + low


def _stand_in(element: Any) -> Any:
    """Return an element with the same basis that can be a part of a mixed one."""
    if element.is_real:
        return basix.ufl.element("DG", element.cell_type, 0, shape=element.reference_value_shape)
    if element.is_symmetric:
        return basix.ufl.blocked_element(element.sub_elements[0], (element.block_size,))
    return element


def _stacked_space(spaces: list[fem.FunctionSpace]) -> tuple[StackedSpace, list[np.ndarray]]:
    """Return the mixed space, and where each block's array lies in an array of it."""
    msh = spaces[0].mesh
    maps = [(V.dofmap.index_map, V.dofmap.index_map_bs) for V in spaces]
    owned = np.array([bs * index_map.size_local for index_map, bs in maps])
    # By rank and block: the first dof's global number in the whole, and in its own space.
    counts = np.array(msh.comm.allgather(owned), np.int64)
    in_whole, in_block = counts.cumsum().reshape(counts.shape) - counts, counts.cumsum(0) - counts
    places, ghosts, owners, next_ghost = [], [], [], owned.sum()
    for number, (index_map, bs) in enumerate(maps):
        owners.append(np.repeat(index_map.owners, bs))
        own_numbers = (bs * index_map.ghosts[:, None] + np.arange(bs)).ravel()
        ghosts.append(own_numbers + (in_whole - in_block)[owners[-1], number])
        mine = owned[:number].sum() + np.arange(owned[number])
        places.append(np.append(mine, next_ghost + np.arange(len(own_numbers))).astype(np.int32))
        next_ghost += len(own_numbers)
    index_map = common.IndexMap(
        msh.comm, int(owned.sum()), np.concatenate(ghosts), np.concatenate(owners), _TAG
    )
    table = np.hstack([each[cell_dofs(V)] for each, V in zip(places, spaces, strict=True)])
    mixed = _Stacked([_stand_in(V.ufl_element()) for V in spaces])
    element = fem.finiteelement(msh.topology.cell_type, mixed, np.float64)._cpp_object
    layout = cpp.fem.create_element_dof_layout(element, [])
    cells = graph.adjacencylist(np.ascontiguousarray(table))._cpp_object
    dofmap = cpp.fem.DofMap(layout, index_map, 1, cells, 1)
    W = StackedSpace(msh, mixed, cpp.fem.FunctionSpace_float64(msh._cpp_object, element, dofmap))
    W.elements = [V.ufl_element() for V in spaces]
    return W, places
