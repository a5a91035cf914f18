"""Marks of the dofs of a field, in any element."""

from functools import cached_property, partial
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from ifol_fenicsx._forms.fields import Field, split_fields
from ifol_fenicsx._problem.fingerprint.expressions import numbers
from ifol_fenicsx._problem.fingerprint.marks import Mark, checksum
from ifol_fenicsx._problem.fingerprint.outline import EQUAL, Cloud, Outline
from ifol_fenicsx._problem.fingerprint.survey import Survey, digest
from ifol_fenicsx._runtime.collective import extent, largest


def element_digest(element: Any) -> str:
    """Hash an element. The text of a quadrature element depends on how NumPy is set to print."""
    if element.sub_elements:
        return digest(element.reference_value_shape, *map(element_digest, element.sub_elements))
    if element.is_quadrature:
        return digest(*map(numbers, element.custom_quadrature()))
    return digest(element)


class Dofs:
    """Marks one field. Arrays and masks are those of its whole space. Collective throughout."""

    def __init__(self, survey: Survey, field: Field) -> None:
        self._survey, self.field = survey, field
        element = field.element
        self._on = digest(survey.turns, element_digest(element))
        self._pointwise = field.nodal or element.is_real
        self._cells = np.ascontiguousarray(field.cells[: survey.owned].T)
        last = np.zeros(len(field.dofs), np.intp)
        last[field.cells.ravel()] = np.arange(field.cells.size)
        cells, which = np.divmod(last, field.cells.shape[1])
        if element.is_real:
            self._x, hashes = np.full((len(survey.x), len(cells)), 0.5), np.ones(len(cells))
        else:
            points = self._reference_points()
            self._x = survey.at(survey.x, cells, points, which)
            hashes = survey.at(survey.noise, cells, points, which)
            if element.is_quadrature or len(element.entity_dofs[-1][0]) == element.dim:
                hashes += survey.inner_noise(cells)
        self._hashes = hashes[: field.space.dofmap.index_map.size_local]

    def places(self, mask: np.ndarray) -> Mark:
        """Mark where some dofs are."""
        masks = mask[self.field.dofs.T]
        return self._checksum(1.0 * masks) | {"places": [self._cloud(m).places() for m in masks]}

    def values(self, array: np.ndarray, mask: np.ndarray | None = None) -> Mark:
        """Mark the values at all dofs, or at some."""
        dofs = self.field.dofs.T
        columns = array[dofs] if mask is None else np.where(mask[dofs], array[dofs], 0.0)
        if self._pointwise:
            masks = [None] * len(dofs) if mask is None else list(mask[dofs])
            outlines = list(map(self._outline, self._denoised(columns), masks))
            return self._checksum(columns) | {"values": outlines}
        # Such dofs have signs that depend on the numbering, and sizes that depend on the mesh.
        nodal = np.vstack([self._at_broken_nodes(each) for each in columns])
        if mask is None:
            # A low-order element puts a part of each component's slope into the others.
            spans = np.ptp(extent(self._survey.comm, nodal.T), axis=0)
            error = float(spans.max()) * self._survey.coarseness
            outlines = [self._broken._outline(each, None, error) for each in self._denoised(nodal)]
        else:
            outlines = [trace for each in map(self._traces, columns, mask[dofs]) for trace in each]
        return self._broken._checksum(nodal) | {"on": self._on, "values": outlines}

    def generic(self, seed: int) -> np.ndarray:
        """Return the dofs of a smooth function with no symmetry, shape (nodes, components)."""
        shape = self.field.dofs.shape[1], self.field.space.value_size, 4
        waves = np.random.default_rng(seed).uniform(0.5, 1.5, shape)
        if self._pointwise:
            return np.vstack([_wave(each, self._x) for each in waves]).T
        function, columns = fem.Function(self.field.space), []
        for each in waves:
            function.interpolate(lambda x, each=each: _wave(each, self._survey.scaled(x)))
            function.x.scatter_forward()
            columns.append(function.x.array.copy())
        return np.column_stack(columns)

    def _checksum(self, columns: np.ndarray) -> Mark:
        return checksum(self._survey.comm, self._on, self._hashes, columns[:, : len(self._hashes)])

    def _denoised(self, columns: np.ndarray) -> np.ndarray:
        size = largest(self._survey.comm, np.abs(columns).max(initial=0.0))
        return np.where(np.abs(columns) > EQUAL * size, columns, 0.0)

    def _outline(self, values: np.ndarray, mask: np.ndarray | None, error: float = 0.0) -> Outline:
        if mask is None:
            return self._everywhere.values(values, values[self._cells], error)
        in_cells = np.where(mask, values, np.nan)[self._cells[:, self._touched(mask)]]
        return self._cloud(mask).values(values[mask], in_cells, error)

    def _traces(self, values: np.ndarray, mask: np.ndarray) -> list[Outline]:
        """Outline the least constant that fits the dofs of each facet that has all in a mask.

        That is the normal part of a field in H(div), and the tangential part of one in H(curl).
        """
        field, touched = self.field, self._touched(mask)
        function, units = fem.Function(field.space), []
        for unit in np.eye(field.space.value_size):
            function.interpolate(partial(_constant, unit), touched)
            units.append(function.x.array.copy())
        cells, fits, centres = [touched[:0]], [np.zeros((0, len(units)))], [self._x[:, :0]]
        for closure in filter(None, field.element.entity_closure_dofs[-2]):
            dofs = field.cells[touched][:, closure]
            whole = mask[dofs].all(axis=1)
            inverse = np.linalg.pinv(np.transpose(units)[dofs[whole]], rtol=1e-6)
            fits.append(np.einsum("fcd,fd->fc", inverse, values[dofs[whole]]))
            centres.append(self._x[:, dofs[whole]].mean(axis=2))
            cells.append(touched[whole])
        boxes = self._survey.boxes.of(np.concatenate(cells))
        cloud = Cloud(self._survey, np.hstack(centres), boxes)
        return [cloud.values(each, each[None]) for each in self._denoised(np.vstack(fits).T)]

    def _at_broken_nodes(self, values: np.ndarray) -> np.ndarray:
        source, target = fem.Function(self.field.space), fem.Function(self.field.broken)
        source.x.array[:] = values
        target.interpolate(source, self._touched(values != 0))
        target.x.scatter_forward()
        return target.x.array[self._broken.field.dofs.T]

    @cached_property
    def _broken(self) -> "Dofs":
        return Dofs(self._survey, *split_fields(self.field.broken))

    @cached_property
    def _everywhere(self) -> Cloud:
        # A cell's lone value stands for one point, so a phase can be a whole cell out of place.
        reach = 1.5 if len(self._cells) == 1 else 1.0
        return Cloud(self._survey, self._x, self._survey.boxes, reach)

    def _cloud(self, mask: np.ndarray) -> Cloud:
        return Cloud(self._survey, self._x[:, mask], self._survey.boxes.of(self._touched(mask)))

    def _touched(self, mask: np.ndarray) -> np.ndarray:
        if not mask.any():
            return np.zeros(0, np.int32)
        return np.flatnonzero(mask[self._cells].any(axis=0)).astype(np.int32)

    def _reference_points(self) -> np.ndarray:
        """Return each dof's point, or else the middle of the entity that it belongs to."""
        if self.field.nodal:
            return self.field.space.element.interpolation_points
        cell, element = self._survey.cell, self.field.element
        vertices = basix.geometry(cell)
        points = np.zeros((element.dim, vertices.shape[1]))
        for entities, dofs in zip(basix.topology(cell), element.entity_dofs, strict=True):
            for corners, own in zip(entities, dofs, strict=True):
                points[own] = vertices[corners].mean(axis=0)
        return points


def _wave(numbers: np.ndarray, x: np.ndarray) -> np.ndarray:
    return 2 + np.sin(numbers[:, :1] + numbers[:, 1 : len(x) + 1] @ x / len(x))


def _constant(value: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.outer(value, np.ones(x.shape[1]))
