"""Warnings that point at the user's own call."""

import contextlib
import warnings
from pathlib import Path

_OWN_FILES = str(Path(__file__).parents[1]), contextlib.__file__.removesuffix(".py")


def warn(message: str) -> None:
    """Give a UserWarning at the first line outside the package."""
    warnings.warn(message, skip_file_prefixes=_OWN_FILES)
