"""Outputs of a basis model, from only those of the decoder's dofs that they read."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ifol_fenicsx._models.decoder import BasisDecoder
from ifol_fenicsx._models.outputs import Output, PointPart
from ifol_fenicsx._runtime.pytree import Array, record


@record
class Shortcut:
    """A decoder of some dofs, and outputs of those. It computes in NumPy or in JAX.

    Attributes:
        dofs: Their numbers in the whole field.
        decoder: The basis there.
        outputs: The outputs, which may have been thinned for the coefficients of training.
        rims: For each thinned maximum, that of the places around its own. If it is the greater,
            the peak has moved, and may have left them too.
        limits: The least and the greatest of each coefficient for which thinned outputs hold, or
            None if there are none.
    """

    dofs: Array
    decoder: BasisDecoder
    outputs: dict[str, Output]
    rims: dict[str, Output]
    limits: Array | None

    @classmethod
    def of(
        cls,
        decoder: BasisDecoder,
        outputs: Mapping[str, Output],
        rims: Mapping[str, Output],
        limits: np.ndarray | None,
    ) -> "Shortcut":
        """Narrow a decoder to some outputs, whose parts must be `PointPart`s on the host."""
        read = np.full(len(decoder.mean), decoder.constrain is not None)
        for output in (*outputs.values(), *rims.values()):
            for part in point_parts(output):
                read[part.points.unknown.indices] = True
        # A gather needs an array that is not empty, even if it reads nothing.
        read[:1] = True
        dofs, numbers = np.flatnonzero(read), np.cumsum(read) - 1
        narrow = replace(
            decoder,
            mean=decoder.mean[dofs],
            modes=decoder.modes[:, dofs],
            varying={n: (numbers[d[read[d]]], e[read[d]]) for n, (d, e) in decoder.varying.items()},
            carried=None if decoder.carried is None else decoder.carried[dofs],
        )
        outputs, rims = (
            {n: _renumbered(o, numbers) for n, o in d.items()} for d in (outputs, rims)
        )
        return cls(dofs, narrow, outputs, rims, limits)

    def for_decoder(self, x: Mapping[str, Array]) -> dict[str, Array]:
        """Return inputs of the shape (samples or 1, entries) as `decoder` takes them."""
        state = self.decoder.state
        return dict(x) if state is None else {**x, state: x[state][:, self.dofs]}


def is_generated(output: Output) -> bool:
    """Return whether an output needs no mesh."""
    return all(isinstance(part, PointPart) for part in output.parts)


def point_parts(output: Output) -> list[PointPart]:
    """Return the parts of an output that `is_generated`."""
    assert is_generated(output)
    return [part for part in output.parts if isinstance(part, PointPart)]


def _renumbered(output: Output, numbers: np.ndarray) -> Output:
    parts = []
    for part in point_parts(output):
        unknown = replace(part.points.unknown, indices=numbers[part.points.unknown.indices])
        parts.append(replace(part, points=replace(part.points, unknown=unknown)))
    return replace(output, parts=tuple(parts))
