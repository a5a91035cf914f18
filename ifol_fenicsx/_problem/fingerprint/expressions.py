"""Digests of UFL expressions. Unlike UFL's signature, they omit cells, elements and tags."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ifol_fenicsx._problem.fingerprint.survey import digest

_COMMUTATIVE = classes.Sum | classes.Product | classes.Inner
_NO_TENSORS = classes.ExprList | classes.ExprMapping | classes.Label


def expression_digest(expression: classes.Expr, label: Callable[[Any], str]) -> str:
    """Hash an expression, in which `label` names each Function and Constant."""
    hashes: dict[classes.Expr, str] = {}
    for node in unique_post_traversal(expression):
        # An index counts by its rank among those that meet here, and not by its serial number.
        met = sorted({i for operand in node.ufl_operands for i in _indices(operand)})
        parts = [f"{hashes[o]}{[met.index(i) for i in _indices(o)]}" for o in node.ufl_operands]
        if isinstance(node, _COMMUTATIVE):
            parts.sort()
        elif isinstance(node, classes.MultiIndex):
            parts = [str(i) if isinstance(i, classes.FixedIndex) else "i" for i in node]
        elif isinstance(node, ufl.Coefficient | ufl.Constant):
            parts = [label(node), str(node.ufl_shape)]
        elif isinstance(node, classes.ConstantValue):
            parts = [str(node.ufl_shape)]
        kind = numbers(float(node)) if isinstance(node, classes.RealValue) else type(node).__name__
        hashes[node] = digest(kind, *parts)
    return hashes[expression]


def numbers(values: Any) -> str:
    """Write numbers with all digits but those that rounding can change."""
    return " ".join(f"{value + 0.0:.12g}" for value in np.ravel(values))


def _indices(node: classes.Expr) -> tuple[int, ...]:
    if isinstance(node, classes.MultiIndex):
        return tuple(i.count() for i in node if isinstance(i, classes.Index))
    return () if isinstance(node, _NO_TENSORS) else node.ufl_free_indices
