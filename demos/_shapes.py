"""The demos' geometries. Each function writes a .msh with named groups, and returns its path."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ifol_fenicsx._runtime.environment import require_gmsh
from ifol_fenicsx._runtime.paths import replacing


@contextmanager
def _model(path: Path, size: float, dim: int) -> Iterator[Any]:
    """Yield gmsh's CAD kernel; then name the two ends in x, mesh, and write."""
    gmsh = require_gmsh()
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        yield gmsh.model.occ
        gmsh.model.occ.synchronize()
        model = gmsh.model
        model.addPhysicalGroup(dim, [tag for _, tag in model.getEntities(dim)], name="body")
        box = model.getBoundingBox(-1, -1)
        for name, x in (("left", box[0]), ("right", box[3])):
            faces = model.getEntitiesInBoundingBox(
                x - size / 9, -1e3, -1e3, x + size / 9, 1e3, 1e3, dim - 1
            )
            if faces:
                model.addPhysicalGroup(dim - 1, [tag for _, tag in faces], name=name)
        model.mesh.generate(dim)
        # Gmsh does not notice a full disk.
        with tempfile.TemporaryDirectory() as scratch, replacing(path) as draft:
            gmsh.write(f"{scratch}/{path.name}")
            draft.write_bytes(Path(scratch, path.name).read_bytes())
    finally:
        gmsh.finalize()


def bracket(path: Path, size: float) -> Path:
    """Mesh a plate with two holes and a rib, 2 long."""
    with _model(path, size, 3) as cad:
        plate = [(3, cad.addBox(0, 0, 0, 2, 1, 0.2))]
        body, _ = cad.fuse(plate, [(3, cad.addBox(0.9, 0, 0.2, 0.2, 1, 0.35))])
        holes = [cad.addCylinder(x, 0.5, -1, 0, 0, 2, r) for x, r in ((0.45, 0.26), (1.55, 0.2))]
        cad.cut(body, [(3, hole) for hole in holes])
    return path


def letters(path: Path, size: float) -> Path:
    """Mesh the letters FOL, joined, in the bounding box of the paper's."""
    with _model(path, size, 3) as cad:
        bottom, top = -0.42, 0.58
        bars = [
            (-1.0, bottom, 0.17, 1.0),
            (-1.0, top - 0.17, 0.6, 0.17),
            (-1.0, 0.0, 0.62, 0.16),
            (0.24, bottom, 0.17, 1.0),
            (0.24, bottom, 0.59, 0.17),
        ]
        faces = [(2, cad.addRectangle(x, y, 0, width, height)) for x, y, width, height in bars]
        outer, inner = (
            cad.addDisk(-0.1, 0.08, 0, tall, wide, zAxis=[0, 0, 1], xAxis=[0, 1, 0])
            for tall, wide in ((0.5, 0.38), (0.32, 0.21))
        )
        ring, _ = cad.cut([(2, outer)], [(2, inner)])
        cad.extrude(cad.fuse(faces, ring)[0], 0, 0, 0.5)
    return path


def particle(path: Path, size: float) -> Path:
    """Mesh a bumpy disc that fills most of the unit square."""
    with _model(path, size, 2) as cad:
        angles = np.linspace(0, 2 * np.pi, 90, endpoint=False)
        radii = 0.43 + 0.045 * np.sin(7 * angles) + 0.025 * np.cos(3 * angles + 1)
        rim = 0.5 + 0.5j + radii * np.exp(1j * angles)
        points = [cad.addPoint(z.real, z.imag, 0) for z in rim]
        cad.addPlaneSurface([cad.addCurveLoop([cad.addSpline([*points, points[0]])])])
    return path


def bar(path: Path, size: float) -> Path:
    """Mesh a bar of 60 x 16 x 6 mm with a hole, in metres, 12 m from the origin."""
    with _model(path, size, 3) as cad:
        hole = cad.addCylinder(12.025, 12.008, 11.9, 0, 0, 0.2, 0.004)
        cad.cut([(3, cad.addBox(12, 12, 12, 0.06, 0.016, 0.006))], [(3, hole)])
    return path


def gyroid(path: Path, cells: int, thickness: float = 0.55) -> Path:
    """Mesh one period of a gyroid sheet in the unit cube, from a grid with `cells` a side.

    The grid's tetrahedra whose centres lie in the sheet are kept, and the nodes outside it are
    drawn part of the way to its surface.
    """
    import meshio
    import scipy.sparse.csgraph

    def level(x: np.ndarray) -> np.ndarray:
        return (np.sin(2 * np.pi * x) * np.cos(2 * np.pi * np.roll(x, -1, axis=-1))).sum(axis=-1)

    grid = np.indices((cells + 1,) * 3).reshape(3, -1).T
    strides = np.array([(cells + 1) ** 2, cells + 1, 1])
    corners = np.flatnonzero((grid < cells).all(axis=1))
    orders = (0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0)
    tets = np.concatenate([corners[:, None] + np.cumsum([0, *strides[list(o)]]) for o in orders])
    x = grid / cells
    tets = tets[np.abs(level(x[tets].mean(axis=1))) < thickness]

    # Pieces that hang on by an edge or a node would be free to turn, so only the main one stays.
    faces = np.sort(tets[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]]).reshape(-1, 3)
    face = np.unique(faces, axis=0, return_inverse=True)[1].ravel()
    touching = scipy.sparse.csr_array((np.ones(len(face)), (np.arange(len(face)) // 4, face)))
    piece = scipy.sparse.csgraph.connected_components(touching @ touching.T)[1]
    tets = tets[piece == np.bincount(piece).argmax()]

    slope = np.stack([level(x + 1e-6 * e) - level(x) for e in np.eye(3)], axis=1) / 1e-6
    excess = level(x) - np.clip(level(x), -thickness, thickness)
    distance = np.clip(excess / (np.linalg.norm(slope, axis=1) + 1e-9), -0.3 / cells, 0.3 / cells)
    move = distance[:, None] * slope / (np.linalg.norm(slope, axis=1, keepdims=True) + 1e-9)
    x = x - move * ((grid > 0) & (grid < cells))

    faces = tets[:, [[0, 1, 2], [1, 2, 3]]].reshape(-1, 3)
    ends = [faces[(grid[faces, 0] == end).all(axis=1)] for end in (0, cells)]
    blocks = [("triangle", ends[0]), ("triangle", ends[1]), ("tetra", tets)]
    tags = [np.full(len(block), number + 1) for number, (_, block) in enumerate(blocks)]
    names = {"left": np.array([1, 2]), "right": np.array([2, 2]), "body": np.array([3, 3])}
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    meshio.Mesh(x, blocks, cell_data=data, field_data=names).write(path, "gmsh22", binary=False)
    return path
