"""Refuse a mesh that cannot fit into memory, before the time is spent on finding that out."""

from ifol_fenicsx._io.meshes.raw import MeshError
from ifol_fenicsx._runtime.host_memory import free_bytes

# The peak of checking a first-order mesh and building it in DOLFINx, a little under what was
# measured, so that no mesh that fits is refused.
_BYTES_PER_CELL = {
    "interval": 400,
    "triangle": 450,
    "quadrilateral": 530,
    "tetrahedron": 520,
    "hexahedron": 930,
}


def check_memory(count: int, shape: str) -> None:
    """Refuse `count` cells of a shape if reading them takes more memory than there is."""
    needed, limit = count * _BYTES_PER_CELL[shape], free_bytes()
    if needed > limit:
        raise MeshError(
            f"its {count:,} cells need at least {needed / 2**30:.1f} GiB of memory, and the limit "
            f"here is now {limit / 2**30:.1f} GiB; use a coarser mesh"
        )
