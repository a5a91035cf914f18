"""A user's Functions, meshes and tags mean what they mean in DOLFINx, on any number of ranks.

The last test runs all the others on three ranks.
"""

import sys

from mpi4py import MPI

import basix.ufl
import jax
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from support import execute, first, poisson

import ifol_fenicsx as ifol

comm = MPI.COMM_WORLD
P1, P2 = (basix.ufl.element("P", "triangle", degree) for degree in (1, 2))
VECTOR = basix.ufl.element("P", "triangle", 2, shape=(2,))
SYMMETRIC = basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True)
ELEMENTS = {
    "scalar": P2,
    "vector": VECTOR,
    "symmetric": SYMMETRIC,
    "edge": basix.ufl.element("N1curl", "triangle", 2),
    "mixed": basix.ufl.mixed_element([VECTOR, P1]),
}
dx = ufl.dx(degree=4)


@pytest.fixture(scope="module")
def msh():
    return mesh.create_unit_square(comm, 4, 3)


def filled(msh, element, seed=0):
    """A Function with random values, of which only the owned ones are set."""
    function = fem.Function(fem.functionspace(msh, element))
    dofmap = function.function_space.dofmap
    owned = dofmap.index_map.size_local * dofmap.index_map_bs
    function.x.array[:] = np.nan
    function.x.array[:owned] = np.random.default_rng([seed, comm.rank]).uniform(1, 2, owned)
    return function


def fresh(function):
    copy = function.copy()
    copy.x.scatter_forward()
    return copy


def assembled(form):
    vector = fem.assemble_vector(fem.form(form))
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array


def close(found, right):
    assert comm.allreduce(np.allclose(found, right, rtol=1e-9, atol=1e-12), MPI.LAND)


def projection(msh, element, draw=lambda _: 0.0):
    """The problem u = b, written as a projection."""
    V = fem.functionspace(msh, element)
    u, b, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    return ifol.Problem(ufl.inner(u - b, v) * dx, u, inputs={"b": (b, draw)})


@pytest.mark.parametrize("name", ELEMENTS)
def test_a_function_in_another_dof_order_is_converted(msh, name, x64):
    w = filled(msh, basix.ufl.mixed_element([P1, ELEMENTS[name], P2]))
    problem = projection(msh, ELEMENTS[name], lambda _: w.sub(1))
    v = ufl.TestFunction(problem.unknown.function_space)
    load = assembled(ufl.inner(fresh(w).sub(1), v) * dx)
    zero, before = np.zeros_like(load), w.x.array.copy()
    for b in w.sub(1), w.sub(1).collapse():
        close(problem.residual(zero, {"b": b}), -load)
        close(problem.residual(b, {"b": zero}), load)
        close(problem.residual(zero, {"b": [b, zero, b]}), [-load, zero, -load])
        close(assembled(ufl.inner(problem.function(b), v) * dx), load)
    close(problem.residual(zero, problem.sample(1)), -load)
    np.testing.assert_array_equal(w.x.array, before)


def test_values_that_only_their_owners_hold_reach_the_ghosts(msh):
    b = filled(msh, P2)
    problem = projection(msh, P2, lambda _: b.x.array)
    for x in {"b": b}, {"b": b.x.array}, first(problem.sample(1)):
        close(ifol.solve(problem, x).u, fresh(b).x.array)


def test_given_samples_may_be_functions(msh):
    w = filled(msh, basix.ufl.mixed_element([P1, P2]))
    right = fem.Function(fem.functionspace(msh, P2))
    right.interpolate(fresh(w).sub(1))
    problem = projection(msh, P2, ifol.samples([w.sub(1), w.sub(1).collapse()]))
    close(problem.sample(6)["b"], right.x.array)
    with pytest.raises(TypeError, match="mean is a UFL object"):
        ifol.normal(right, 1.0)


def test_a_schedule_takes_functions(msh):
    V = fem.functionspace(msh, P2)
    u, old, b = (fem.Function(V) for _ in range(3))
    inputs = {"old": (old, ifol.uniform(0, 1)), "b": (b, ifol.uniform(0, 1))}
    F = (u - old - b) * ufl.TestFunction(V) * dx
    problem = ifol.Problem(F, u, inputs=inputs, state="old")
    w = filled(msh, basix.ufl.mixed_element([P2, P2, P2]))
    steps = [fem.Function(V) for _ in range(3)]
    for number, step in enumerate(steps):
        step.interpolate(fresh(w).sub(number))
    states = ifol.rollout(problem, {"old": w.sub(0)}, 2, schedule={"b": w.split()[1:]}).u
    close(states, np.cumsum([step.x.array for step in steps], axis=0)[1:])


def test_the_unknown_may_be_in_a_collapsed_space(msh):
    V, _ = fem.functionspace(msh, ELEMENTS["mixed"]).sub(0).collapse()
    u, b, right = fem.Function(V), fresh(filled(msh, VECTOR)), fem.Function(V)
    F = ufl.inner(u - b, ufl.TestFunction(V)) * dx
    right.interpolate(b)
    close(ifol.solve(ifol.Problem(F, u), {}).u, right.x.array)


def test_a_mesh_that_was_made_twice_is_the_same_mesh(msh):
    b = fresh(filled(mesh.create_unit_square(comm, 4, 3), P2))
    close(projection(msh, P2).function(b).x.array, b.x.array)


def test_functions_that_do_not_fit_are_named(msh):
    stretched = mesh.create_unit_square(comm, 4, 3)
    stretched.geometry.x[:, 0] *= 2
    turned = mesh.create_unit_square(comm, 3, 4)
    problem = projection(msh, P2)
    u = problem.unknown
    for message, b in [
        ("on another mesh", filled(stretched, P2)),
        ("on another mesh", filled(turned, P2)),
        ("must be a Function of", filled(msh, P1)),
        ("is an expression", 2 * u),
    ]:
        with pytest.raises((ValueError, TypeError), match=f"Input 'b'.* {message}"):
            ifol.solve(problem, {"b": b})
        with pytest.raises((ValueError, TypeError), match=f"drawn for input 'b'.* {message}"):
            projection(msh, P2, lambda _, b=b: b).sample(1)
    with pytest.raises(ValueError, match="space is on another mesh"):
        problem.derive(u, u, {"b": u}, space=fem.functionspace(stretched, P2))
    problem = poisson(4)
    with pytest.raises(TypeError, match="'f' is a Function, but the form has a Constant"):
        ifol.solve(problem, first(problem.sample(1)) | {"f": problem.unknown})


def test_views_of_the_unknown_and_of_inputs_follow_them(msh):
    element = basix.ufl.mixed_element([SYMMETRIC, ELEMENTS["mixed"], ELEMENTS["edge"]])
    problem, w = projection(msh, element), fresh(filled(msh, element))
    u, (b, _) = problem.unknown, problem.inputs["b"]
    u.x.array[:] = w.x.array
    with jax.enable_x64(True):
        close(problem.residual(w, {"b": b}), assembled(problem.form))
    u.x.array[:] = 0

    def expression(f):
        alias = fem.Function(f.function_space, f.x)
        parts = f.sub(0).sub(1), f.sub(1).sub(0).sub(1), f.sub(1).sub(1), f.sub(0)[1, 1]
        return ufl.as_vector([*parts, f.sub(1).sub(0)[0], f.sub(2)[1], f.sub(1)[2], alias[4]])

    right = fem.Function(fem.functionspace(msh, ("DG", 1, (8,))))
    right.interpolate(
        fem.Expression(expression(w), right.function_space.element.interpolation_points)
    )
    right.x.scatter_forward()
    for f, state, x in (u, w, {"b": b}), (b, u, {"b": w}):
        derived = problem.derive(expression(f), state, x, space=right.function_space)
        close(derived.x.array, right.x.array)


def test_a_functional_sees_views_and_the_present_data(msh):
    problem, b, data = projection(msh, VECTOR), filled(msh, VECTOR), filled(msh, VECTOR, 1)
    J = (problem.unknown.sub(1) - data.sub(0)) ** 2 / 2 * dx
    v = ufl.TestFunction(problem.unknown.function_space)
    for _ in range(2):
        right = assembled((fresh(b)[1] - fresh(data)[0]) * v[1] * dx)
        close(ifol.adjoint_gradient(problem, J, {"b": b})["b"], right)
        data.x.array[:] *= 3


@pytest.mark.parametrize("backend", ["jax", "dolfinx"])
def test_views_may_stand_in_a_residual(msh, backend, x64):
    u, b, w = (fresh(filled(msh, each)) for each in (VECTOR, VECTOR, ELEMENTS["mixed"]))
    v = ufl.TestFunction(u.function_space)
    F = (ufl.inner(u - w.sub(0), v) + u.sub(1) * b.sub(0) * w.sub(1) * v[0]) * dx
    problem = ifol.Problem(F, u, inputs={"b": (b, ifol.uniform(0, 1))}, backend=backend)
    b.x.array[:] *= 2
    u.x.array[:] = ifol.solve(problem, {"b": b}).u
    close(assembled(F), 0)
    u.x.array[:] = 1
    close(problem.residual(u, {"b": b}), assembled(F))
    jacobian = problem._discrete.system(np.dtype(float)).jacobian(u.x.array, {"b": b.x.array})
    product = problem._discrete.ranks.add_copies(np.asarray(jacobian @ u.x.array))
    close(product, assembled(F + ufl.inner(w.sub(0), v) * dx))


def test_a_view_of_an_input_may_be_a_dirichlet_value(msh):
    V = fem.functionspace(msh, P2)
    u, g = fem.Function(V), fem.Function(V)
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    F = (ufl.inner(ufl.grad(u), ufl.grad(u)) + (u - g) ** 2) * dx
    bcs = [fem.dirichletbc(fem.Function(V, g.x), left)]
    problem = ifol.Problem(F, u, bcs=bcs, inputs={"g": (g, ifol.uniform(0, 1))})
    close(ifol.solve(problem, {"g": np.full_like(g.x.array, 3)}).u, 3)


def test_views_that_cannot_be_followed_are_named(msh):
    u, b = (fresh(filled(msh, VECTOR)) for _ in range(2))
    W, draw = ufl.inner(u - b, u) * dx, ifol.uniform(0, 1)
    alias = fem.Function(b.function_space, b.x)
    reordered = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element([P2, P2])), b.x)
    for message, form, unknown, inputs in [
        ("The unknown is a view", W, u.sub(0), {}),
        ("'b' is a view", W, u, {"b": (b.sub(0), draw)}),
        (r"Write u\[0\] or ufl.split", W + u.sub(0) ** 2 * dx, u, {}),
        ("the same object", W, u, {"b": (b, draw), "c": (alias, draw)}),
        ("in another space", W + ufl.inner(reordered, u) * dx, u, {"b": (b, draw)}),
    ]:
        with pytest.raises(ValueError, match=message):
            ifol.Problem(form, unknown, inputs=inputs)


def test_a_comparison_subtracts_like_from_like(msh, monkeypatch):
    panels = []
    monkeypatch.setattr(
        "ifol_fenicsx._io.pictures.plot._plot", lambda _, rows, *__: panels.extend(rows[0])
    )
    part, same = fresh(filled(msh, ELEMENTS["mixed"])).sub(0), filled(msh, VECTOR)
    same.interpolate(part)
    ifol.plot_comparison("unwritten.png", {}, same, part)
    close(panels[-1].field.x.array, 0)


def test_a_moved_mesh_is_refused_until_it_is_moved_back():
    problem = poisson(4)
    x, u = first(problem.sample(1)), problem.unknown
    right, nodes = ifol.solve(problem, x).u, u.function_space.mesh.geometry.x
    saved = nodes.copy()
    if comm.rank == comm.size - 1:
        nodes[0, 0] += 0.01
    for call in (
        lambda: ifol.solve(problem, x),
        lambda: ifol.adjoint_gradient(problem, u * dx, x),
        lambda: ifol.train(problem, steps=0),
        lambda: problem.residual(u, x),
        lambda: problem.derive(u, u, x),
        lambda: problem.sample(1),
    ):
        with pytest.raises(ValueError, match="The mesh has moved"):
            call()
    nodes[:] = saved
    close(ifol.solve(problem, x).u, right)


def test_a_compiled_function_does_not_read_a_moved_mesh():
    problem = poisson(2, backend="dolfinx", comm=MPI.COMM_SELF)
    x, u = first(problem.sample(1)), np.ones(9)
    compiled = jax.jit(lambda u: problem.residual(u, x))
    compiled(u).block_until_ready()
    problem.unknown.function_space.mesh.geometry.x[:] *= 2
    with pytest.raises((RuntimeError, ValueError), match="The mesh has moved"):
        compiled(u).block_until_ready()


def tags(msh, dim, where, value):
    entities = np.sort(mesh.locate_entities(msh, dim, where))
    return mesh.meshtags(msh, dim, entities, value)


@pytest.mark.parametrize("backend", ["jax", "dolfinx"])
def test_each_term_is_integrated_over_its_own_tags(msh, backend, x64):
    V = fem.functionspace(msh, P1)
    u, v, c = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 2.0)
    right, top = (
        ufl.Measure("ds", msh, 1, None, tags(msh, 1, lambda x, i=i: x[i] > 0.99, 1)) for i in (0, 1)
    )
    low, high = (
        ufl.Measure("dx", msh, subdomain_data=tags(msh, 2, lambda x, end=end: x[0] < end, 7))
        for end in (0.3, 0.6)
    )
    loads = [c * v * right, 3 * v * top, 5 * v * ufl.ds, 7 * v * low(7), 11 * v * high((7, 8))]
    F = u * v * low - sum(loads)
    problem = ifol.Problem(F, u, inputs={"c": (c, ifol.uniform(0, 1))}, backend=backend)
    close(problem.residual(u, {"c": 2.0}), -sum(map(assembled, loads)))
    total = 2 + 3 + 5 * 4 + 7 / 4 + 11 / 2
    solution = problem.function(ifol.solve(problem, {"c": 2.0}).u)
    close(comm.allreduce(fem.assemble_scalar(fem.form(solution * dx))), total)
    J = u * dx + c * right + 4 * c * top
    close(ifol.adjoint_gradient(problem, J, {"c": 2.0})["c"], 1 + 1 + 4)


def test_tags_that_cannot_be_meant_are_named(msh):
    u = fem.Function(fem.functionspace(msh, P1))
    other = mesh.create_unit_square(comm, 3, 4)
    for message, data in {
        "has no tags": None,
        "of dimension 2, but": tags(msh, 2, lambda x: x[0] < 2, 1),
        "of another mesh": tags(other, 1, lambda x: x[0] < 0.01, 1),
    }.items():
        with pytest.raises(ValueError, match=message):
            ifol.Problem(u**2 * dx + u * ufl.Measure("ds", msh, subdomain_data=data)(1), u)


def test_a_fixed_dirichlet_value_must_be_finite(msh):
    V = fem.functionspace(msh, P1)
    u, corner = fem.Function(V), fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 0.01)
    with pytest.raises(ValueError, match="fixed Dirichlet value is NaN"):
        ifol.Problem(u**2 * dx, u, bcs=[fem.dirichletbc(np.nan, corner, V)])


def test_all_of_this_holds_on_three_ranks(msh):
    if comm.size == 1:
        options = "-n0", "-qx", "-p", "no:cacheprovider"
        result = execute(sys.executable, "-m", "pytest", __file__, *options, ranks=3)
        assert result.returncode == 0, result.stdout + result.stderr
        return
    problem = projection(msh, P2)
    u = problem.unknown
    with pytest.raises(ValueError, match="one batch length on all ranks"):
        ifol.solve(problem, {"b": [u] * (1 + comm.rank)})
    owned = np.arange(u.function_space.dofmap.index_map.size_local, dtype=np.int32)
    with pytest.raises(ValueError, match="only some of the ranks"):
        ifol.Problem(u**2 * dx, u, bcs=[fem.dirichletbc(1.0, owned, u.function_space)])


@pytest.mark.parametrize("kind", ["constant", "function", "view"])
def test_a_fixed_dirichlet_value_keeps_one_value_when_it_is_changed(kind):
    domain = ifol.read_mesh("square:4")
    V = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    u, g = fem.Function(V), fem.Function(V)
    if kind == "constant":
        g = fem.Constant(domain.mesh, np.zeros(2))
    values = g.value if kind == "constant" else g.x.array.reshape(-1, 2)
    values[...] = 1.0, 2.0
    bc = fem.dirichletbc(g, domain.dofs(V, "left"), V if kind == "constant" else None)
    problem = ifol.Problem(ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx, u, bcs=[bc])
    values[...] = 5.0
    gap, found = u[1] - (g.sub(1) if kind == "view" else g[1]), ifol.solve(problem, {}).u
    np.testing.assert_allclose(found[1::2], 2.0)
    assert abs(problem.integrate(gap * ufl.dx, found, {})) < 1e-12
    assert abs(problem.derive(gap, found, {}).x.array).max() < 1e-12


def test_a_flux_needs_a_surface_whose_cells_face_one_way():
    def problem(cells, family):
        corners = np.array([[0, 0, 0], [1, 0, 0], [0, 0.8, 0.6], [1, 0.8, 0.6]])
        element = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(3,)))
        msh = mesh.create_mesh(MPI.COMM_SELF, np.array(cells), element, corners)
        u = fem.Function(fem.functionspace(msh, (family, 1)))
        gap = u - ufl.as_vector([1.0, 0, 0])
        return ifol.Problem(ufl.inner(gap, gap) * ufl.dx, u)

    for given in problem([[0, 1, 2], [1, 3, 2]], "RT"), problem([[0, 1, 2], [1, 2, 3]], "N1curl"):
        assert given.integrate(given.form, ifol.solve(given, {}).u, {}) < 1e-20
    with pytest.raises(ValueError, match="at 1 edges two neighbours face opposite ways"):
        problem([[0, 1, 2], [1, 2, 3]], "RT")
