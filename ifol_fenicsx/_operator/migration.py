"""Bringing the header of an operator file of version 1 or 2 to the present one.

Those releases refined a neural field's answer by a projection of its own. The corrector now takes
its place, at a tolerance that is well under the error that the file reports.
"""

from dataclasses import asdict
from typing import Any

import numpy as np

from ifol_fenicsx._networks.recipe import Recipe
from ifol_fenicsx._operator.pipeline import Strategy

type Header = dict[str, Any]

_PROJECTION = "project", "jacobians", "passes", "settled", "linear_passes", "sweeps"
# The tolerance as a share of the reported error, and its bounds.
_SHARE, _RTOLS = 0.03, (1e-8, 1e-4)


def upgraded(header: Header) -> Header:
    """Return a header as the present version has it."""
    if "project" not in header["recipe"]:
        return header
    recipe = {key: value for key, value in header["recipe"].items() if key not in _PROJECTION}
    scales = header["scales"] and {k: v for k, v in header["scales"].items() if k != "skewness"}
    changes = {"recipe": asdict(Recipe(**recipe)), "scales": scales, "draft": header.get("draft")}
    return header | changes | {"strategy": asdict(_strategy(header))}


def _strategy(header: Header) -> Strategy:
    old = header.get("strategy", {})
    if old.get("engine"):
        return Strategy("draft" if old["from_draft"] else None, old["rtol"], old["trust"])
    rtol = np.clip(_SHARE * (header["report"]["error"] or 0.0), *_RTOLS)
    # A field that was trained for its projection is a poor guess by itself.
    start = None if header["recipe"]["project"] else "network"
    return Strategy(start, float(rtol))
