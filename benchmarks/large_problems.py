"""Parts whose solves are dear, as engineers bring them. Each has a size that can be chosen."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, grad, inner

import ifol_fenicsx as ifol
from ifol_fenicsx._runtime.environment import require_gmsh

type Ranges = dict[str, tuple[float, float]]
type Box = tuple[float, float, float, float, float, float]

_GAP = 1e-5


def lug(size: float = 0.004) -> ifol.Problem:
    """A steel lug with a bronze bush, pulled by a pin, in quadratic tetrahedra. Eight numbers vary.

    `size` is the cells' size in metres: 0.012 gives about 5,000 dofs, 0.0065 about 16,000, 0.004
    about 50,000, 0.003 about 100,000 and 0.0022 about 240,000.
    """
    domain = _meshed(_draw_lug, size)
    V = fem.functionspace(domain.mesh, ("Lagrange", 2, (3,)))
    u = fem.Function(V, name="u")
    v = ufl.TestFunction(V)
    ranges: Ranges = {
        "E_foot": (150e9, 220e9),
        "E_eye": (150e9, 220e9),
        "E_bush": (70e9, 130e9),
        "nu": (0.25, 0.35),
        "fit": (0, 4e-4),
        "pull": (5e3, 3e4),
        "shear": (-8e3, 8e3),
        "side": (-2e3, 2e3),
    }
    c = _constants(domain.mesh, ranges)
    traction = ufl.as_vector([c["pull"], c["shear"], c["side"]]) / (np.pi * 0.024 * 0.016)
    F = -dot(traction, v) * domain.ds("bore", degree=2)
    materials = {
        "foot": (c["E_foot"], c["nu"], 0.0),
        "eye": (c["E_eye"], c["nu"], 0.0),
        "bush": (c["E_bush"], 0.34, c["fit"]),
    }
    mises = {}
    for name, (E, nu, swelling) in materials.items():
        stress = _hooke(ufl.sym(grad(u)) - swelling * ufl.Identity(3), E, nu)
        F += inner(stress, grad(v)) * domain.dx(name, degree=2)
        mises[f"mises_{name}"] = _von_mises(stress)
    bcs = [fem.dirichletbc(np.zeros(3), domain.dofs(V, "wall"), V)]
    return ifol.Problem(F, u, bcs=bcs, inputs=_uniform(c, ranges), derived=mises)


def bracket(size: float = 0.0046) -> ifol.Problem:
    """A chip on a copper plate on an aluminium bracket: heat, then the stress that it causes.

    `size` is the cells' size in metres: 0.012 gives about 7,000 dofs, 0.0046 about 30,000, and
    0.002 about 225,000.
    """
    domain = _meshed(_draw_bracket, size)
    VT = fem.functionspace(domain.mesh, ("Lagrange", 2))
    VU = fem.functionspace(domain.mesh, ("Lagrange", 2, (3,)))
    T, u = fem.Function(VT, name="T"), fem.Function(VU, name="u")
    s, v = ufl.TestFunction(VT), ufl.TestFunction(VU)
    ranges: Ranges = {
        "E_al": (60e9, 80e9),
        "E_cu": (100e9, 130e9),
        "k_al": (120, 220),
        "a_al": (20e-6, 25e-6),
        "power": (5, 40),
        "h": (10, 200),
        "force": (-400, 0),
    }
    c = _constants(domain.mesh, ranges)
    materials = {
        "al": (c["E_al"], 0.33, c["k_al"], c["a_al"]),
        "cu": (c["E_cu"], 0.34, 390.0, 17e-6),
        "chip": (300e9, 0.22, 170.0, 4.5e-6),
    }
    heat = -c["power"] / (0.024 * 0.018 * 0.003) * s * domain.dx("chip", degree=3)
    heat += c["h"] * (T - 293) * s * domain.ds("under", degree=4)
    solid = -c["force"] / (0.04 * 0.008) * v[2] * domain.ds("tip", degree=2)
    mises = {}
    for name, (E, nu, k, alpha) in materials.items():
        stress = _hooke(ufl.sym(grad(u)) - alpha * (T - 293) * ufl.Identity(3), E, nu)
        heat += k * dot(grad(T), grad(s)) * domain.dx(name, degree=3)
        solid += inner(stress, grad(v)) * domain.dx(name, degree=3)
        mises[f"mises_{name}"] = _von_mises(stress)
    bcs = [
        fem.dirichletbc(293.0, domain.dofs(VT, "wall"), VT),
        fem.dirichletbc(np.zeros(3), domain.dofs(VU, "wall"), VU),
    ]
    outputs = {
        "peak stress": ifol.maximum("mises_al", cells=domain.dx("al")),
        "peak rise": ifol.maximum(T - 293, VT),
        "reaction": ifol.reaction(bcs[1]),
    }
    inputs = _uniform(c, ranges)
    return ifol.Problem(
        [heat, solid], [T, u], bcs=bcs, inputs=inputs, derived=mises, outputs=outputs
    )


def bush(n: int = 24) -> ifol.Problem:
    """A neo-Hookean block with a stiffer core, pressed, sheared and twisted by its top face.

    It has `n` bricks a side, and 24 give 47,000 dofs.
    """
    msh = mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n, mesh.CellType.hexahedron)
    V = fem.functionspace(msh, ("Lagrange", 1, (3,)))
    u, top = fem.Function(V), fem.Function(V)
    ranges: Ranges = {"core": (1, 10), "bulk": (2, 20)}
    c = _constants(msh, ranges)
    x = ufl.SpatialCoordinate(msh)
    F = ufl.Identity(3) + grad(u)
    log_J = ufl.ln(ufl.det(F))
    mu = ufl.conditional((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2 < 0.06, c["core"], 1)
    energy = mu / 2 * (inner(F, F) - 3) - mu * log_J + c["bulk"] / 2 * log_J**2

    def motion(rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
        shift = rng.uniform([-0.25, -0.25, -0.15], [0.25, 0.25, 0.3])
        turn = np.exp(1j * rng.uniform(-0.5, 0.5)) - 1

        def values(x: np.ndarray) -> np.ndarray:
            moved = turn * (x[0] - 0.5 + 1j * (x[1] - 0.5))
            return shift[:, None] + np.stack([moved.real, moved.imag, 0 * x[2]])

        return values

    def face(z: float) -> np.ndarray:
        return fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[2], z))

    bcs = [fem.dirichletbc(np.zeros(3), face(0), V), fem.dirichletbc(top, face(1))]
    inputs = {"top": (top, motion), **_uniform(c, ranges)}
    return ifol.Problem(energy * ufl.dx(degree=2), u, bcs=bcs, inputs=inputs)


def brake(n: int = 40) -> ifol.Problem:
    """A pad rubs on a plate, which cools by convection and radiation: a step of 0.5 s, in kelvin.

    It has `n` cells across, and 40 give 36,000 dofs. Roll it out with a `flux` that changes.
    """
    msh = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [0.2, 0.1, 0.02]], [2 * n, n, n // 4])
    V = fem.functionspace(msh, ("Lagrange", 1))
    T, old = fem.Function(V), fem.Function(V)
    old.x.array[:] = 290
    v = ufl.TestFunction(V)
    ranges: Ranges = {"k": (30, 60), "h": (10, 200), "flux": (0, 6e5)}
    c = _constants(msh, ranges)
    x = ufl.SpatialCoordinate(msh)
    pad = ufl.exp(-(((x[0] - 0.07) / 0.03) ** 4) - ((x[1] - 0.04) / 0.02) ** 4)
    heating = c["flux"] * pad * ufl.conditional(x[2] > 0.01999, 1, 0)
    storage = 3.6e6 * (1 + (T - 290) / 2000) * (T - old) / 0.5
    F = (storage * v + c["k"] * dot(grad(T), grad(v))) * ufl.dx(degree=2)
    F += (c["h"] * (T - 290) + 4e-8 * (T**4 - 290.0**4) - heating) * v * ufl.ds(degree=2)
    return ifol.Problem(F, T, inputs={"old": (old, None), **_uniform(c, ranges)}, state="old")


def _constants(msh: mesh.Mesh, ranges: Ranges) -> dict[str, fem.Constant]:
    return {name: fem.Constant(msh, float(np.mean(ends))) for name, ends in ranges.items()}


def _uniform(constants: dict[str, fem.Constant], ranges: Ranges) -> dict[str, tuple]:
    return {name: (constants[name], ifol.uniform(*ends)) for name, ends in ranges.items()}


def _hooke(strain: ufl.core.expr.Expr, E: fem.Constant, nu: fem.Constant) -> ufl.core.expr.Expr:
    return E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(3))


def _von_mises(stress: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    return ufl.sqrt(1.5 * inner(ufl.dev(stress), ufl.dev(stress)))


def _draw_lug(gmsh: ModuleType) -> None:
    occ = gmsh.model.occ
    shank = occ.addBox(0.012, -0.03, 0, 0.058, 0.06, 0.016)
    eye, _ = occ.fuse([(3, shank)], [(3, occ.addCylinder(0.07, 0, 0, 0, 0, 0.016, 0.03))])
    foot = occ.addBox(0, -0.04, -0.012, 0.012, 0.08, 0.04)
    sleeve = occ.addCylinder(0.07, 0, 0, 0, 0, 0.016, 0.017)
    parts, _ = occ.fragment(eye, [(3, foot), (3, sleeve)])
    occ.cut(parts, [(3, occ.addCylinder(0.07, 0, -1, 0, 0, 2, 0.012))])
    occ.removeAllDuplicates()
    occ.synchronize()
    for _, tag in gmsh.model.getEntities(3):
        x = occ.getCenterOfMass(3, tag)[0]
        name = "foot" if x < 0.012 else "eye" if x < 0.065 else "bush"
        gmsh.model.addPhysicalGroup(3, [tag], name=name)
    _name_faces(gmsh, "wall", (-_GAP, -1, -1, _GAP, 1, 1))
    _name_faces(gmsh, "bore", (0.057, -0.013, -1, 0.083, 0.013, 1))


def _draw_bracket(gmsh: ModuleType) -> None:
    occ = gmsh.model.occ
    arm, flange = occ.addBox(0, 0, 0, 0.12, 0.04, 0.008), occ.addBox(0, 0, 0, 0.008, 0.04, 0.04)
    body, _ = occ.fuse([(3, arm)], [(3, flange)])
    body, _ = occ.cut(body, [(3, occ.addCylinder(0.03, 0.02, -0.01, 0, 0, 0.03, 0.008))])
    plate = occ.addBox(0.055, 0.005, 0.008, 0.05, 0.03, 0.004)
    chip = occ.addBox(0.068, 0.011, 0.012, 0.024, 0.018, 0.003)
    occ.fragment(body, [(3, plate), (3, chip)])
    occ.synchronize()
    for _, tag in gmsh.model.getEntities(3):
        x, _, z = occ.getCenterOfMass(3, tag)
        name = "al" if x < 0.07 else "chip" if z > 0.012 else "cu"
        gmsh.model.addPhysicalGroup(3, [tag], name=name)
    _name_faces(gmsh, "wall", (-_GAP, -1, -1, _GAP, 1, 1))
    _name_faces(gmsh, "tip", (0.12 - _GAP, -1, -1, 1, 1, 1))
    _name_faces(gmsh, "under", (-1, -1, -_GAP, 1, 1, _GAP))


def _name_faces(gmsh: ModuleType, name: str, box: Box) -> None:
    tags = [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*box, 2)]
    gmsh.model.addPhysicalGroup(2, tags, name=name)


def _meshed(draw: Callable[[ModuleType], None], size: float) -> ifol.Domain:
    """Mesh a part with gmsh on the first rank, and read it on all. Collective."""
    with _shared_folder() as folder:
        path = folder / "part.msh"
        if MPI.COMM_WORLD.rank == 0:
            gmsh = require_gmsh()
            gmsh.initialize()
            gmsh.option.setNumber("General.Terminal", 0)
            draw(gmsh)
            gmsh.option.setNumber("Mesh.MeshSizeMax", size)
            gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 8)
            gmsh.model.mesh.generate(3)
            gmsh.write(str(path))
            gmsh.finalize()
        MPI.COMM_WORLD.Barrier()
        return ifol.read_mesh(path)


@contextmanager
def _shared_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(MPI.COMM_WORLD.bcast(folder))
        MPI.COMM_WORLD.Barrier()
