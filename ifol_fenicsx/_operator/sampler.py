"""The quantities whose mean is wanted, for drafts and for solutions of random samples."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any

from mpi4py import MPI

import jax
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type

from ifol_fenicsx._forms.weak_form import compile_form
from ifol_fenicsx._operator.drafter import Drafter
from ifol_fenicsx._problem.fingerprint.record import describe
from ifol_fenicsx._problem.inputs import STATISTICS, Batch
from ifol_fenicsx._runtime.collective import everywhere, together
from ifol_fenicsx._runtime.cores import available_cores, serial_blas
from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._solvers.reference import sensitivity
from ifol_fenicsx._solvers.reference.derivatives import Derivatives
from ifol_fenicsx._solvers.solution import SolveError, bad_inputs

type Functional = Callable[[np.ndarray, dict[str, np.ndarray]], np.ndarray]

PILOT, SOLVES, DRAFTS = range(3)
"""The independent sets of samples."""


class Sampler:
    """Evaluates numbered chunks of samples. The arguments are those of `Operator.expectation`.

    Attributes:
        comm: The ranks that share out the samples.
        size: The number of samples in a chunk.
        groups: For each quantity, the number of the functional or field that it belongs to.
    """

    def __init__(
        self, corrector: Corrector, drafter: Drafter | None, J: Any, seed: int, comm: MPI.Comm
    ) -> None:
        self.problem = problem = corrector.problem
        self.J, self.drafter, self._corrector, self._seed = J, drafter, corrector, seed
        self.size = int(np.clip(2**19 // corrector.equations.size // 8 * 8, 8, 64))
        problem.weak.refresh()
        wanted = [] if J is None else sensitivity.functionals(problem, J)
        if J is not None and not wanted:
            raise ValueError("J is an empty list. Give a functional, or None for the unknown.")
        self._lock = (
            None if all(e.concurrent for e in problem.inputs.values()) else threading.Lock()
        )
        self._functionals = [self._compile(each, self._draw(PILOT, [0])) for each in wanted]
        self.groups = corrector.equations.field if J is None else np.arange(len(wanted))
        self.comm = MPI.COMM_SELF
        if comm.size > 1 and not problem.ranks.split:
            first = [values.tobytes() for values in self._draw(PILOT, [0]).arrays.values()]
            forms = [each.form.signature() for each in wanted]
            task = describe(problem), first, forms, corrector.rtol, drafter is None
            self.comm = comm if everywhere(comm, comm.bcast(task) == task) else self.comm

    def solves(self, stream: int, chunks: Sequence[int], drafts: bool) -> Iterator[Any]:
        """Yield the quantities of some chunks' solutions, and of their drafts or None."""
        cores = 1 if self.problem.ranks.split else available_cores()
        for first in range(0, len(chunks), cores):
            batch = self._draw(stream, chunks[first : first + cores])
            found = self._corrector.solve_checked(
                batch, None, bad_inputs(self._corrector.equations, batch)
            )
            if not found.converged.all():
                raise SolveError(
                    f"A random sample was not solved: {found.message[~found.converged][0]}. "
                    "Leaving it out would bias the mean. Narrow the distributions to inputs that "
                    "have a solution.",
                    found,
                )
            exact = self._quantities(found.u, batch)
            with together(self.problem.comm):
                if not np.isfinite(exact).all():
                    raise ValueError("J is NaN or infinite for the solution of a random sample.")
            yield exact, self._drafted(batch) if drafts else None

    def drafts[T](self, chunks: Sequence[int], summarise: Callable[[np.ndarray], T]) -> list[T]:
        """Return a summary of the quantities of each chunk's drafts, computed on threads."""

        def work(chunk: int) -> T:
            return summarise(self._drafted(self._draw(DRAFTS, [chunk])))

        pool = ThreadPoolExecutor(available_cores())
        try:
            with serial_blas():
                return list(pool.map(work, chunks))
        finally:
            pool.shutdown(cancel_futures=True)

    def _draw(self, stream: int, chunks: Sequence[int]) -> Batch:
        numbers = [
            3 * (chunk * self.size + i) + stream for chunk in chunks for i in range(self.size)
        ]
        with self._lock or nullcontext():
            x = self.problem.draw(numbers, self._seed, STATISTICS)
        return Batch(x, frozenset(x), len(numbers))

    def _drafted(self, batch: Batch) -> np.ndarray:
        assert self.drafter is not None and batch.size is not None
        with jax.enable_x64(False), np.errstate(all="ignore"):
            u = np.asarray(self.drafter(batch))
            return self._quantities(np.broadcast_to(u, (batch.size, u.shape[-1])), batch)

    def _quantities(self, u: np.ndarray, batch: Batch) -> np.ndarray:
        if self.J is None:
            return u
        return np.column_stack([each(u, batch.arrays) for each in self._functionals])

    def _compile(self, functional: Derivatives, some: Batch) -> Functional:
        """Return the quickest way to a functional's values: a dot product, C lanes, or FFCx."""
        weak, ranks, form = self.problem.weak, self.problem.ranks, functional.form
        slope = expand_derivatives(ufl.derivative(form, weak.u))
        used = {*form.coefficients(), *form.constants()} - {weak.u} | {*slope.coefficients()}
        # A step function has no slope, and is not linear for all that.
        smooth = not has_type(form, ufl.classes.Condition)
        linear = smooth and not slope.empty() and used.isdisjoint([weak.u, *weak.inputs.values()])
        if not linear:
            return self._corrector.integrator(functional, some)
        assemble = sensitivity.integrator(self.problem, functional)
        weights = fem.assemble_vector(compile_form(slope)).array.copy()
        offset = assemble(np.zeros((1, len(weights))), {})
        return lambda u, x: offset + ranks.add(u @ weights.astype(u.dtype))
