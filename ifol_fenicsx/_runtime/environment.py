"""Load DOLFINx, or say how to get it."""

import hashlib
import importlib
import importlib.util
import platform
from functools import cache
from pathlib import Path
from types import ModuleType

from ifol_fenicsx._runtime.signals import reclaim_signals

_REMEDY = (
    "On Linux x86_64, install this package with its `binary` extra into a new environment "
    '(pip install "PATH[binary]"), or use ./run in a checkout. Elsewhere, install it into an '
    "environment that has DOLFINx 0.11 with petsc4py: conda, Spack or the image "
    "dolfinx/dolfinx:v0.11.0."
)

# The Debian packages of the libraries that the gmsh wheel links to, even when it opens no window.
_GMSH_LIBRARIES = (
    "libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxext6 libxft2 libfontconfig1 "
    "libxinerama1 libx11-6 libgomp1"
)


@cache
def processor_tag() -> str:
    """Return a short name for this processor's instruction set."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256((platform.machine() + features).encode()).hexdigest()[:8]


def require_gmsh() -> ModuleType:
    """Import and return gmsh, which only the demos need.

    Raises:
        ImportError: If gmsh, or a system library that it loads, is missing.
    """
    try:
        return importlib.import_module("gmsh")
    except ImportError as error:
        raise ImportError(
            f"Meshing needs gmsh, which cannot be imported ({error}). Install it with "
            "`pip install gmsh`, or where that has no wheel, as on Linux on ARM, with "
            "`conda install -c conda-forge python-gmsh`.",
            name="gmsh",
        ) from error
    except OSError as error:
        raise ImportError(
            f"Meshing needs gmsh, which cannot load a system library ({error}). On Debian or "
            f"Ubuntu, install them with `apt-get install {_GMSH_LIBRARIES}`.",
            name="gmsh",
        ) from error


def _load(name: str) -> ModuleType:
    """Import one part of the FEniCSx stack."""
    try:
        module = importlib.import_module(name)
    # mpi4py raises RuntimeError if it finds no MPI library, and DOLFINx asserts that it was built
    # with the petsc4py that it finds.
    except (ImportError, OSError, RuntimeError, AssertionError) as error:
        cause = " ".join(str(error).split()) or "it was built without petsc4py"
        raise ImportError(
            f"ifol_fenicsx needs DOLFINx 0.11, but {name} cannot be imported ({cause}). {_REMEDY}",
            name=name,
        ) from None
    reclaim_signals()
    return module


def _require_dolfinx() -> None:
    """Load MPI, DOLFINx and PETSc, and refuse a build that would fail later or less clearly."""
    # Looked for first, or a Python without FEniCSx would be told only about mpi4py. A folder that
    # is merely called dolfinx, such as a clone of its source, has no origin.
    spec = importlib.util.find_spec("dolfinx")
    if spec is None or spec.origin is None:
        raise ImportError(
            f"ifol_fenicsx needs DOLFINx 0.11, which is not installed. {_REMEDY}", name="dolfinx"
        )
    _load("mpi4py.MPI")  # the binary DOLFINx finds its MPI library only if it is already loaded
    version = getattr(_load("dolfinx"), "__version__", "of an unknown version")
    if version.split(".")[:2] != ["0", "11"]:
        raise ImportError(
            f"ifol_fenicsx needs DOLFINx 0.11, but the one in {Path(spec.origin).parent} is "
            f"{version}. {_REMEDY}",
            name="dolfinx",
        )
    scalar = _load("petsc4py.PETSc").ScalarType.__name__
    if scalar != "float64":
        raise ImportError(
            f"ifol_fenicsx needs a real, double-precision PETSc, but this one is {scalar}. In the "
            "official image, run `source dolfinx-real-mode`; with conda, install `petsc=*=real*`; "
            "with Spack, `petsc~complex+double`; with pip, use the `binary` extra in a new "
            "environment.",
            name="petsc4py",
        )


_require_dolfinx()
