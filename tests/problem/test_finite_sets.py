"""Distributions over the user's own rows and pictures."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from PIL import Image
from pytest import approx

import ifol_fenicsx as ifol
from ifol_fenicsx._io.fields import read_input


def draws(distribution, count=40):
    return [distribution(np.random.default_rng(seed)) for seed in range(count)]


def test_a_seed_picks_the_row_that_numpy_would():
    rows = np.arange(7.0) ** 2
    expected = [rows[np.random.default_rng(seed).integers(7)] for seed in range(40)]
    assert draws(ifol.samples(rows)) == expected


def test_a_restricted_set_draws_only_its_rows():
    whole = ifol.samples(10 * np.arange(7))
    some = whole.restricted([6, 1, 4])
    assert (whole.count, some.count) == (7, 3)
    assert set(draws(some)) == {10, 40, 60}
    assert set(draws(some.restricted(range(2)))) == {10, 60}
    with pytest.raises(ValueError, match="at least one row"):
        whole.restricted([])


def with_input(msh, element, distribution):
    """A problem whose form is the same, and so compiled once, for any distribution."""
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, k = fem.Function(V), fem.Function(fem.functionspace(msh, element))
    form = (u - k) * ufl.TestFunction(V) * ufl.dx
    problem = ifol.Problem(form, u, inputs={"k": (k, distribution)})
    return problem, k


@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 0)])
def test_an_image_lies_as_the_commands_input_does(tmp_path, element):
    picture = np.random.default_rng(0).integers(256, size=(3, 4), dtype=np.uint8)
    Image.fromarray(picture).save(tmp_path / "a.png")
    domain = ifol.read_mesh("square:13")
    domain.mesh.geometry.x[:, :2] = domain.mesh.geometry.x[:, :2] * [0.004, 0.003] - [0.001, 5]
    field = ifol.images([picture])
    for distribution in (field, lambda rng: lambda x: field(rng)(x)):
        problem, k = with_input(domain.mesh, element, distribution)
        (drawn,) = problem.sample(1)["k"]
        assert drawn == approx(read_input(f"{tmp_path}/a.png:0:255", k, domain))
    x, y, _ = k.function_space.tabulate_dof_coordinates().T
    assert drawn[np.argmin(x - y)] == picture[0, 0]


def test_voxels_are_a_pile_of_pictures_in_a_box():
    volumes = np.arange(48).reshape(2, 2, 3, 4)
    whole = ifol.images(volumes, box=((0, 0, 10), (4, 3, 12)))
    field = whole.restricted([1])(np.random.default_rng(0))
    points = np.array([[0.5, 2.5, 10.5], [3.5, 2.5, 10.5], [0, 0, 10], [4, 0, 12]]).T
    assert (whole.count, field(points).tolist()) == (2, [24, 27, 32, 47])
    with pytest.warns(UserWarning, match="beyond the images' box"):
        assert field(np.array([[9.0], [3], [10]])) == 27


@pytest.mark.parametrize(
    ("stack", "box", "message"),
    [
        (np.ones((4, 4)), None, r"give \[picture\]"),
        (np.ones((0, 4, 4)), None, "holds 0"),
        (np.ones((2, 4, 4, 3)), ((0, 0), (1, 1)), "grey levels"),
        (np.ones((2, 4, 4)), ((0, 0, 0), (1, 1, 1)), "three for a stack of volumes"),
        (np.ones((2, 4, 4, 3)), None, "colours"),
        (np.full((2, 4, 4), np.nan), None, "Image 0 holds NaN"),
        (["a.png"], None, "real numbers"),
    ],
)
def test_what_is_no_stack_of_images_is_refused(stack, box, message):
    msh = ifol.read_mesh("square:3").mesh
    with pytest.raises((ValueError, TypeError), match=message):
        with_input(msh, ("Lagrange", 1), ifol.images(stack, box=box))[0].sample(1)


def test_a_picture_given_as_dofs_is_noticed_and_a_field_is_not():
    msh, P1 = ifol.read_mesh("square:24").mesh, ("Lagrange", 1)
    rows, columns = np.indices((24, 24))
    stack = np.array([1.0 + (np.hypot(rows - 8, columns - 14) < 7)])
    with pytest.raises(ValueError, match=r"shape \(24, 24\).*ifol\.images"):
        with_input(msh, P1, ifol.samples(stack))[0].sample(1)
    problem, k = with_input(msh, P1, ifol.samples(stack.reshape(1, -1)))
    with pytest.warns(UserWarning, match=r"flattened picture.*ifol\.images"):
        problem.sample(1)
    with pytest.raises(ValueError, match=r"\(24, 24\).*ifol\.images"):
        ifol.solve(problem, {"k": stack[0]})
    with pytest.warns(UserWarning, match="flattened picture"):
        ifol.solve(problem, {"k": stack[0].T.ravel()})

    x, rng = k.function_space.tabulate_dof_coordinates().T, np.random.default_rng(0)
    fields = [ifol.images(stack), ifol.fourier(0, 1), ifol.voronoi(0, 1)]
    fields.append(ifol.gaussian_field(0, 1, length=(0.01, 1)))
    fine = [field(rng)(x) for field in fields for _ in range(10)]
    fine += [rng.random(576), np.arange(576), np.round(23 * x).sum(axis=0) % 2, np.ones(576)]
    with warnings.catch_warnings(action="error"):
        with_input(msh, P1, ifol.samples(fine))[0].sample(300)
