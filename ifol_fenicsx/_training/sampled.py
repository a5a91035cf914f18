"""From each rank's points, which read whole inputs, to cubatures that read a few dofs of each."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ifol_fenicsx._models.cubature import Cubature, Integral
from ifol_fenicsx._models.decoder import BasisDecoder
from ifol_fenicsx._models.points import Gather
from ifol_fenicsx._placement.draft import in_float32
from ifol_fenicsx._placement.sampling import picking
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._training.cubature import join_ranks

type Integrals = list[Integral | None]


class Sampled(NamedTuple):
    """Some cubatures, of which every rank has all, and what they read.

    Attributes:
        cubatures: The cubatures.
        dofs: For each input that is a Function, this rank's dofs that they read.
        samplers: As in `Reader`.
        decoder: As `sampled` in `BasisModel`.
    """

    cubatures: list[Cubature]
    dofs: dict[str, np.ndarray]
    samplers: dict[str, Gather]
    decoder: BasisDecoder | None


def sample_inputs(
    problem: DiscreteProblem, decoder: BasisDecoder, cubatures: list[Integrals]
) -> Sampled:
    """Find the dofs that the cubatures read, and number those of all ranks in a row. Collective."""
    comm, states = problem.comm, problem.states
    functions = [n for n, each in problem.inputs.items() if isinstance(each.target, fem.Function)]
    read = {name: [np.zeros(0, np.int32)] for name in functions}
    for name, gather in _gathers(cubatures):
        if name in read:
            read[name].append(gather.indices.ravel())
    dofs = {name: np.unique(np.concatenate(parts)) for name, parts in read.items()}

    solution = None
    if states is not None and states.are_copies:
        # A state is carried along at the dofs that any other state could take from it.
        for group in states.copy_groups():
            shared = np.unique(np.concatenate([dofs[name] for name in group]))
            dofs |= dict.fromkeys(group, shared)
        solution = dofs[states.previous] if states.previous else np.zeros(0, np.int32)
        for name, (places, entries) in decoder.varying.items():
            if name in dofs:
                dofs[name] = np.union1d(dofs[name], entries[np.isin(places, solution)])

    counts = {name: comm.allgather(len(mine)) for name, mine in dofs.items()}

    def renumbered(name: str, indices: np.ndarray) -> np.ndarray:
        if name not in dofs:
            return indices
        places = sum(counts[name][: comm.rank]) + np.searchsorted(dofs[name], indices)
        return places.astype(np.int32)

    def gathers(given: dict[str, Gather]) -> dict[str, Gather]:
        return {n: replace(each, indices=renumbered(n, each.indices)) for n, each in given.items()}

    def integral(each: Integral) -> Integral:
        points = replace(each.points, inputs=gathers(each.points.inputs))
        return replace(each, points=points, shifts=gathers(each.shifts))

    joined = [
        join_ranks(comm.allgather([each and integral(each) for each in c])) for c in cubatures
    ]
    samplers = {n: in_float32(picking(dofs[n], counts[n], comm.rank)) for n in dofs}
    if solution is None:
        return Sampled(joined, dofs, samplers, None)

    first, varying = sum(comm.allgather(len(solution))[: comm.rank]), {}
    for name, (places, entries) in decoder.varying.items():
        mine = np.isin(places, solution)
        pair = first + np.searchsorted(solution, places[mine]), renumbered(name, entries[mine])
        varying[name] = (
            np.concatenate(comm.allgather(pair[0])),
            np.concatenate(comm.allgather(pair[1])),
        )

    def at_solution(rows: np.ndarray) -> np.ndarray:
        return np.concatenate(comm.allgather(rows[..., solution]), axis=-1)

    restricted = replace(
        decoder,
        mean=at_solution(decoder.mean),
        modes=at_solution(decoder.modes),
        varying=varying,
        carried=None if decoder.carried is None else at_solution(decoder.carried),
        constrain=None,
    )
    return Sampled(joined, dofs, samplers, restricted)


def _gathers(cubatures: list[Integrals]) -> Iterator[tuple[str, Gather]]:
    for integrals in cubatures:
        for each in filter(None, integrals):
            yield from each.points.inputs.items()
            yield from each.shifts.items()
