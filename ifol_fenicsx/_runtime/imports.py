"""Keeping the package quick to import."""

import gc
import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def without_collection() -> Iterator[None]:
    """Pause the garbage collector, which finds nothing to free while modules load."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            # One pass ages all that the modules made. Left alone, the collector would take two.
            gc.collect(1)
            gc.enable()


def lazily(package: dict[str, Any], **modules: str) -> tuple[Callable[..., Any], ...]:
    """Return a package's `__getattr__` and `__dir__`, for names that load their module on use."""

    def get(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package['__name__']!r} has no attribute {name!r}")
        with without_collection():
            module = importlib.import_module(f".{modules[name]}", package["__name__"])
        return package.setdefault(name, getattr(module, name))

    return get, lambda: sorted({*package, *modules})
