"""The shared preconditioner of a problem, and the groups that solve with it."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ifol_fenicsx._assembly.c.lanes import Lanes
from ifol_fenicsx._assembly.protocol import Assembler, Submatrix
from ifol_fenicsx._runtime.collective import anywhere
from ifol_fenicsx._runtime.host_memory import free_bytes_each
from ifol_fenicsx._solvers.ensemble import library
from ifol_fenicsx._solvers.ensemble.shared.arnoldi import RESTART
from ifol_fenicsx._solvers.ensemble.shared.blocks import Block, make_block, turns
from ifol_fenicsx._solvers.ensemble.shared.factor import SCALAR, LargeFactor
from ifol_fenicsx._solvers.ensemble.shared.group import SharedGroup, Typical
from ifol_fenicsx._solvers.reference.equations import Equations, Sample
from ifol_fenicsx._solvers.reference.objects import petsc_work

_SINGLE = np.dtype(np.float32)
# Multigrid that needs more iterations than these for three digits, on its own matrix, gives way to
# a factorisation, if that takes no more than so many multiplications on each rank.
_SLOW, _AFFORDABLE = 30, 5e11
# A solve may take so many times the iterations that the pilots needed for three digits, and never
# less or more than these.
_GROWTH, _LEAST_LIMIT, _MOST_LIMIT = 6, 100, 600
# At another state they are made anew, if the iterations grow by this factor.
_DECAY = 1.5
# The bytes of a group for each dof and lane: float64 vectors, float32 ones, and the basis.
_BYTES = 8 * 12 + 4 * 6 + 4 * RESTART


class Shared:
    """Preconditioners from the Jacobian at one state. `Method` describes the rest. Collective.

    Args:
        equations: The equations.
        assembler: Their back end.
        u: The state.
        x: Its inputs.

    Attributes:
        iterations: Those that the last `calibrate` needed, shape (blocks, lanes).
    """

    exact = False

    def __init__(
        self, equations: Equations, assembler: Assembler, u: np.ndarray, x: Sample
    ) -> None:
        self._equations = equations
        self._assembler = assembler
        self._u, self._x = u, x
        self._turns = turns(equations, assembler)
        self.lanes = Lanes.filling(_SINGLE).count
        memory = free_bytes_each(equations.comm)
        while self.lanes > 1 and self.bytes(self.lanes) > memory // 3:
            self.lanes //= 2
        # One sample costs about as much in a full group, which needs no kernels of its own.
        self.least_lanes = self.lanes if assembler.concurrent else 1
        self._compile(self.lanes)
        with petsc_work(equations.comm):
            jacobian = equations.jacobian(u, x)
            diagonal = jacobian.getDiagonal()
            layout = assembler.layout
            self._diagonal = np.abs(diagonal.array_r[layout.dofs[: layout.free]])
            diagonal.destroy()
            blocks = [
                make_block(equations, assembler, jacobian, t, False, False) for t in self._turns
            ]
        self._blocks = {False: blocks}
        self._amplifications = dict.fromkeys(self._turns, 1.0)
        self._limit = _MOST_LIMIT
        self.iterations = np.zeros((len(blocks), self.lanes), int)

    def __str__(self) -> str:
        kinds = ", then ".join(str(block.preconditioner) for block in self._blocks[False])
        return f"GMRES with one preconditioner for all samples: {kinds}"

    @property
    def symmetric(self) -> bool:
        """Whether the typical Jacobian is symmetric."""
        return len(self._turns) == 1 and self._blocks[False][0].symmetric

    @property
    def concurrent(self) -> bool:
        """Whether several threads may use it at once."""
        if self._equations.ranks.split or not self._assembler.concurrent:
            return False
        return all(block.preconditioner.concurrent for block in self._blocks[False])

    def is_outdone(self, higher_order: bool) -> bool:
        """Return whether a solver for each sample is likely to be quicker, by `calibrate`."""
        blocks = self._blocks[False]
        usual = np.median(self.iterations, axis=1)
        cycles = (1 + usual) @ [each.product_cycles + each.preconditioner.cycles for each in blocks]
        # Blocks that are factorised together fill in more, and lose their symmetry.
        if len(blocks) ** 2 * sum(each.preconditioner.multiplications for each in blocks) < cycles:
            return True
        # Multigrid for each sample does not mind a contrast, but is weak on a higher order.
        most = 2 * _SLOW if higher_order else 2 * self.iterations[0, 0] + 6
        return bool(self._equations.field_count == 1 and usual[0] > most)

    def bytes(self, lanes: int) -> int:
        """Return the memory of one group, on the average rank."""
        equations = self._equations
        inputs = sum(math.prod(each.shape) for each in equations.problem.inputs.values())
        own = _BYTES * len(equations.free) + 16 * inputs + self._assembler.bytes_for_each_lane
        return lanes * int(equations.ranks.add(own)) // equations.comm.size

    def group(self, lanes: int) -> SharedGroup:
        """Return a new group."""
        self._compile(lanes)
        equations, assembler = self._equations, self._assembler
        watched = assembler.jacobian_inputs()
        positive = {
            name: values.reshape(-1, 1)
            for name, values in self._x.items()
            if anywhere(equations.comm, name in watched)
            and not anywhere(equations.comm, (values <= 0).any())
        }
        typical = Typical(self.blocks, self._diagonal, positive, self._amplifications, self._limit)
        return SharedGroup(equations, assembler, Lanes(lanes, _SINGLE), typical)

    def blocks(self, transposed: bool) -> list[Block]:
        """Return the blocks, in the order in which to solve them."""
        if transposed not in self._blocks:
            with petsc_work(self._equations.comm):
                self._blocks[True] = [self._transpose(each) for each in self._blocks[False][::-1]]
        return self._blocks[transposed]

    def calibrate(self, pilots: list[Sample]) -> bool:
        """Try the preconditioners on the typical sample and some others, at the typical state.

        One that is too weak is replaced. Returns whether the typical sample can be solved.
        """
        samples = [self._x, *pilots][: self.lanes]
        while True:
            group = self.group(self.lanes)
            found = group.calibrate(self._u, samples)
            blocks = self._blocks[False]
            weak = [i for i, each in enumerate(found) if self._is_weak(blocks[i], *each[:2])]
            if not weak or not self._factorise(weak):
                break
        for block, each in zip(blocks, found, strict=True):
            self._amplifications[block.turn] = float(
                each.amplification[each.regular].max(initial=1)
            )
        self.iterations = np.array([each.iterations for each in found])
        usual = np.median(self.iterations, axis=1).max()
        self._limit = int(np.clip(_GROWTH * usual, _LEAST_LIMIT, _MOST_LIMIT))
        return all(each.regular[0] for each in found)

    def suits(self, u: np.ndarray) -> bool:
        """Return whether the preconditioners serve about as well at another state."""
        found = self.group(self.lanes).calibrate(u, [self._x])
        pairs = zip(found, _DECAY * (self.iterations[:, 0] + 1), strict=True)
        return all(each.regular[0] and each.iterations[0] <= most for each, most in pairs)

    def destroy(self) -> None:
        """Free what PETSc holds."""
        with petsc_work(self._equations.comm):
            for block in self._blocks[False]:
                if isinstance(block.preconditioner, LargeFactor):
                    block.preconditioner.destroy()

    def _is_weak(self, block: Block, regular: np.ndarray, iterations: np.ndarray) -> bool:
        """Return whether MUMPS should take a block, by how the typical sample fared."""
        preconditioner = block.preconditioner
        if isinstance(preconditioner, LargeFactor):
            return False
        affordable = preconditioner.multiplications <= _AFFORDABLE * self._equations.comm.size
        return not regular[0] or (affordable and iterations[0] > _SLOW)

    def _factorise(self, numbers: list[int]) -> bool:
        """Give some blocks to MUMPS, and return whether there was room for them."""
        equations, blocks = self._equations, self._blocks[False]
        with petsc_work(equations.comm):
            jacobian = equations.jacobian(self._u, self._x)
            try:
                for i in numbers:
                    turn = blocks[i].turn
                    blocks[i] = make_block(equations, self._assembler, jacobian, turn, False, True)
            except MemoryError:
                return False
        return True

    def _transpose(self, block: Block) -> Block:
        part, preconditioner = block.turn.parts(True)[0], block.preconditioner
        if block.symmetric:
            return replace(block, part=part)
        if isinstance(preconditioner, LargeFactor):
            return replace(block, part=part, preconditioner=preconditioner.transpose())
        jacobian = self._equations.jacobian(self._u, self._x)
        return make_block(self._equations, self._assembler, jacobian, block.turn, True, False)

    def _compile(self, count: int) -> None:
        lanes = Lanes(count, _SINGLE)
        parts: list[Submatrix] = [p for turn in self._turns for p in turn.parts(False) if p]
        own = partial(library.shared, lanes), partial(library.factorisation, SCALAR)
        library.compile_all([*own, *self._assembler.compilations(lanes, parts), library.symbolic])
