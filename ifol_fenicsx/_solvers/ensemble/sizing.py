"""What a problem's size and the memory at hand allow, as far as is known before any set-up."""

from typing import NamedTuple

from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._runtime.host_memory import free_bytes_each

# The bytes that one group with its own matrices may take, and that all groups may.
_GROUP_BYTES, _ALL_BYTES = 2 * 2**30, 4 * 2**30
# By the entries of the cells' matrices: past these, one preconditioner for all samples is tried
# first, for a linear and for a nonlinear problem; and past the last, it is the only choice.
_LINEAR_ENTRIES, _NONLINEAR_ENTRIES, _STORED_ENTRIES = 4e5, 1.5e6, 4e7
# The free bytes for each of those entries that the set-up of stored matrices needs.
_SET_UP_BYTES = 120
# Results of fewer bytes are taken to fit.
_WORTH_ASKING = 10**8
# Past this many dofs, set-up saves on all that it can.
_LARGE = 100_000
# Seconds of set-up on a core of about 3 GHz: for compiling, and for each of those entries.
_COMPILING, _ENTRY_SECONDS = 6.0, 2e-7


def require_room(problem: DiscreteProblem, solutions: int) -> None:
    """Refuse so many solutions if they cannot fit the memory at hand. Collective."""
    dofs = _dofs(problem)
    needed = 8 * solutions * dofs / problem.comm.size
    if needed > _WORTH_ASKING and needed > (free := free_bytes_each(problem.comm)):
        raise MemoryError(
            f"{solutions:,} solutions of {dofs:,} dofs take {needed / 1e9:.1f} GB on a rank, and "
            f"{free / 1e9:.1f} GB are free. Solve fewer samples or time steps in one call."
        )


class Sizing(NamedTuple):
    """The choices that follow from a problem's size.

    Attributes:
        shared_first: Whether one preconditioner for all samples is the first choice.
        stored_fits: Whether a matrix in each lane is possible.
        higher_order: Whether some field's elements are of a higher order than linear.
        large: Whether methods are tried on one sample only.
        group_bytes: The memory that one group with its own matrices may take.
        all_bytes: The memory that all groups may take.
        seconds: About how long set-up takes, with nothing compiled before.
    """

    shared_first: bool
    stored_fits: bool
    higher_order: bool
    large: bool
    group_bytes: int
    all_bytes: int
    seconds: float

    @classmethod
    def of(cls, problem: DiscreteProblem) -> "Sizing":
        """Return a problem's sizing on this machine, as it is now. Collective."""
        V, memory = problem.unknown.function_space, free_bytes_each(problem.comm)
        topology, width = V.mesh.topology, V.element.space_dimension
        entries = topology.index_map(topology.dim).size_global * width**2
        vertices = V.mesh.ufl_cell().num_vertices
        fits = not problem.ranks.split and entries <= min(_STORED_ENTRIES, memory / _SET_UP_BYTES)
        # Linear elements of one component have matrices that are cheaper than their products.
        large = entries > (_LINEAR_ENTRIES if problem.weak.linear else _NONLINEAR_ENTRIES)
        return cls(
            shared_first=not fits or (large and width > vertices),
            stored_fits=fits,
            higher_order=any(field.cells.shape[1] > vertices for field in problem.fields),
            large=_dofs(problem) > _LARGE,
            group_bytes=min(_GROUP_BYTES, memory // 3),
            all_bytes=min(_ALL_BYTES, memory // 2),
            seconds=_COMPILING + _ENTRY_SECONDS * entries / problem.comm.size,
        )


def _dofs(problem: DiscreteProblem) -> int:
    dofmap = problem.unknown.function_space.dofmap
    return dofmap.index_map.size_global * dofmap.index_map_bs
