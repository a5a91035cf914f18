"""Whether the cells of a surface face one way, as a flux across their edges needs.

In a plane, the sign of det J turns the flux of a mirrored cell round. On a surface in space that
determinant has no sign, and DOLFINx takes all cells to face alike. Where two neighbours do not,
both count the flux through their edge as leaving.
"""

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from ufl.algorithms import extract_elements

from ifol_fenicsx._forms.fields import leaves
from ifol_fenicsx._runtime import jit
from ifol_fenicsx._runtime.collective import total

_SIGNED = ufl.pullback.ContravariantPiola, ufl.pullback.CovariantContravariantPiola


def require_orientation(form: ufl.Form, msh: mesh.Mesh) -> None:
    """Refuse a form with a field in H(div) on a surface whose cells face both ways. Collective."""
    if msh.topology.dim != 2 or msh.geometry.dim != 3:
        return
    elements = (leaf for each in extract_elements(form) for leaf in leaves(each))
    scalars = (leaf.sub_elements[0] if leaf.sub_elements else leaf for leaf in elements)
    if not any(isinstance(e.pullback, _SIGNED) and not e.discontinuous for e in scalars):
        return
    # Each basis function has a flux of 1 out of one cell, which its neighbour should take in.
    V = fem.functionspace(msh, ("RT", 1))
    net = fem.assemble_vector(jit.form(ufl.div(ufl.TestFunction(V)) * ufl.dx(degree=1)))
    net.scatter_reverse(la.InsertMode.add)
    owned = net.array[: V.dofmap.index_map.size_local]
    if count := int(total(msh.comm, np.count_nonzero(np.abs(owned) > 1.5))):
        raise ValueError(
            f"A field in H(div) needs a surface whose cells all face one way, but at {count} edges "
            "two neighbours face opposite ways. Reverse the order of the nodes in the cells that "
            "are turned over, as a mesher's command to orient normals does."
        )
