"""A basis model as JSON and named arrays, and back. docs/file-format.md describes the result."""

from dataclasses import fields
from typing import Any

import numpy as np
import scipy.sparse

from ifol_fenicsx._forms.graph import Program
from ifol_fenicsx._models.cubature import Cubature, Integral
from ifol_fenicsx._models.decoder import BasisDecoder
from ifol_fenicsx._models.encoder import Coordinates, Encoder
from ifol_fenicsx._models.points import Gather, Points
from ifol_fenicsx._placement.basis import Basis
from ifol_fenicsx._placement.cells import Cells
from ifol_fenicsx._placement.draft import Draft
from ifol_fenicsx._placement.sampling import Sampling
from ifol_fenicsx._placement.transfer import Space

# These names, and those of the records' fields, are keys in saved files.
_RECORDS: dict[str, Any] = {
    "draft": Draft,
    "basis": Basis,
    "cells": Cells,
    "space": Space,
    "sampling": Sampling,
    "decoder": BasisDecoder,
    "encoder": Encoder,
    "coordinates": Coordinates,
    "cubature": Cubature,
    "integral": Integral,
    "points": Points,
    "gather": Gather,
    "program": Program,
}


def pack(draft: Draft | None) -> tuple[Any, dict[str, np.ndarray]]:
    """Return a model's entry in the header, and the arrays that it names."""
    arrays: dict[str, np.ndarray] = {}

    def visit(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := f"draft/{len(arrays)}"] = value
            return {"array": name}
        if scipy.sparse.issparse(value):
            indices = (each.astype(np.int32) for each in (value.indices, value.indptr))
            return {"csr": [visit([value.data, *indices]), [*value.shape]]}
        if isinstance(value, dict):
            return {"dict": {key: visit(value[key]) for key in sorted(value)}}
        if isinstance(value, tuple):
            return {"tuple": visit(list(value))}
        for name, kind in _RECORDS.items():
            if isinstance(value, kind):
                return {name: {f.name: visit(getattr(value, f.name)) for f in fields(kind)}}
        return [visit(each) for each in value] if isinstance(value, list) else value

    return visit(draft), arrays


def unpack(entry: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Invert `pack`."""
    if not isinstance(entry, dict):
        return [unpack(each, arrays) for each in entry] if isinstance(entry, list) else entry
    ((kind, content),) = entry.items()
    if kind == "array":
        return arrays[content]
    if kind == "tuple":
        return tuple(unpack(content, arrays))
    if kind == "csr":
        matrix = scipy.sparse.csr_array(*map(tuple, unpack(content, arrays)))
        matrix.check_format()
        return matrix
    parts = {key: unpack(value, arrays) for key, value in content.items()}
    if kind == "program":
        Program(**parts).check()
    return parts if kind == "dict" else _RECORDS[kind](**parts)
