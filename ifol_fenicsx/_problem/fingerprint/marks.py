"""The record of a part of a mesh, of some dofs, or of the values at them.

A mark has an outline, which serves between meshes, and a checksum, which serves on one mesh: the
sum of the values with weights that are hashes of their places. Unlike a hash of the values, that
sum can be compared up to rounding, which differs with the number of ranks.
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from ifol_fenicsx._problem.fingerprint.outline import EQUAL, same_places, same_values
from ifol_fenicsx._runtime.collective import largest, total

type Mark = dict[str, Any]
"""`on` names the mesh and the element that `sums` hold for. The rest is the outline."""

# Spreads the hashes of neighbouring places over many periods of a sine.
_FREQUENCY = 200.0
# Values count by their logarithms, down to this fraction of the largest.
_KNEE = 1e-4


def agree(first: Sequence[Mark], second: Sequence[Mark]) -> bool:
    """Return whether two lists of marks are of the same things: on one mesh, exactly."""
    if len(first) != len(second):
        return False
    return all(
        identical(a, b) if a["on"] == b["on"] else alike(a, b)
        for a, b in zip(first, second, strict=True)
    )


def identical(first: Mark, second: Mark) -> bool:
    """Return whether two marks are of the same thing on the same mesh."""
    if first["on"] != second["on"] or first["count"] != second["count"]:
        return False
    size = abs(first["size"] - second["size"]) <= EQUAL * first["size"]
    return size and np.allclose(first["sums"], second["sums"], 0, EQUAL * first["count"] ** 0.5)


def alike(first: Mark, second: Mark) -> bool:
    """Return whether two marks' outlines can be of one thing."""
    places = map(same_places, first.get("places", ()), second.get("places", ()))
    values = map(same_values, first.get("values", ()), second.get("values", ()))
    return all(places) and all(values)


def checksum(comm: MPI.Comm, on: str, hashes: np.ndarray, columns: np.ndarray) -> Mark:
    """Return a mark with no outline yet. Collective.

    Args:
        comm: The ranks that share the mesh.
        on: The digest of the mesh and the element.
        hashes: A hash of each owned place, from `Survey.noise`.
        columns: The values there, shape (components, places).
    """
    size = float(largest(comm, np.abs(columns).max(initial=0.0)))
    if size:
        columns = np.arcsinh(columns / (_KNEE * size))
    count, *sums = total(comm, [len(hashes), *columns @ np.sin(_FREQUENCY * hashes)]).tolist()
    return {"on": on, "count": int(count), "size": size, "sums": sums}
