"""The commands, from a user's own problem file to files that other programs read."""

import json
import os
import shutil

import h5py
import meshio
import numpy as np
import pytest
from support import ROOT, draft_alone

from ifol_fenicsx._cli import main

# -k u'' = f with u(0) = 0 and u'(1) = 0, whose nodal values are exactly f / k (x - x^2 / 2).
ROD = """
import ufl
from dolfinx import fem
import ifol_fenicsx as ifol

def default_domain():
    return ifol.read_mesh("square:6")

def build(domain, held="left", least=1.0):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, k, f = fem.Function(V, name="u"), fem.Function(V), fem.Constant(domain.mesh, 1.0)
    W = (k * ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 - f * u) * ufl.dx
    inputs = {"k": (k, ifol.gaussian_field(least, 3, length=0.3)), "f": (f, ifol.uniform(1, 2))}
    bcs = [fem.dirichletbc(0.0, domain.dofs(V, held), V)]
    return ifol.Problem(W, u, bcs=bcs, inputs=inputs, derived={"flux": -k * ufl.grad(u)})
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("my work")
    (folder / "rod.py").write_text(ROD)
    (folder / "broken.py").write_text("def build(domain):\n    return undefined\n")
    with draft_alone():
        assert (
            main(["train", str(folder / "rod.py"), "--steps=30", f"-o{folder / 'rod.ifol'}"]) == 0
        )
    return folder


@pytest.fixture
def ifol(folder, monkeypatch, capsys):
    def run(line, status=0):
        assert main(line.split()) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    monkeypatch.chdir(folder)
    return run


def test_check_reports_and_draws(ifol, folder):
    text = ifol("check rod.py rod.ifol --mesh square:11 --samples 4 --json r.json --plot r.png")
    figures = json.loads((folder / "r.json").read_text())
    assert 0 < figures["mean_relative_error"] < 0.01
    # The lift is zero, and a parabola's norm is about 2.3 times that about its mean.
    assert (figures["dofs"], round(figures["trivial_relative_error"])) == (121, 2)
    assert f"mean {100 * figures['mean_relative_error']:.3g}%" in text
    assert (folder / "r.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "tolerance"),
    [
        ("predict rod.py rod.ifol --draft", 0.1),
        ("predict rod.py rod.ifol", 1e-3),
        ("predict rod.py rod.ifol --rtol 1e-9", 1e-8),
        ("solve rod.py", 1e-10),
        ("solve rod.py --engine ensemble --rtol 1e-9", 1e-8),
    ],
)
def test_results_equal_the_exact_solution(ifol, command, tolerance):
    np.save("k.npy", np.full(36, 2.0))
    text = ifol(f"{command} --input k=k.npy --input f=1.5 -o out.xdmf")
    grid = meshio.read("out.xdmf")
    x = grid.points[:, 0]
    np.testing.assert_allclose(grid.point_data["u"].ravel(), 0.75 * (x - x**2 / 2), atol=tolerance)
    assert "flux" in {*grid.point_data, *grid.cell_data}
    assert ("Estimated relative error" in text) == (tolerance < 1e-3)


@draft_alone()
def test_resume_counts_the_whole_run(ifol):
    ifol("train rod.py --steps 3 -o more.ifol")
    assert main(["train", "rod.py", "--steps", "5", "--resume", "-o", "more.ifol"]) == 0
    with open("more.ifol", "rb") as file:
        assert b'"steps": 5,' in file.read()


def test_time_series(ifol):
    operator = os.path.relpath(ROOT / "tests" / "data" / "heat-v1.ifol")
    ifol(f"predict heat {operator} --mesh square:7 --steps 3 -o predicted.npy")
    ifol("solve heat --mesh square:7 --steps 3 -o solved.npy")
    ifol("solve heat --mesh square:7 --steps 3 -o solved.xdmf")
    np.testing.assert_allclose(np.load("predicted.npy"), np.load("solved.npy"), atol=0.03)
    with meshio.xdmf.TimeSeriesReader("solved.xdmf") as reader:
        reader.read_points_cells()
        time, fields, _ = reader.read_data(reader.num_steps - 1)
    assert time == 3
    np.testing.assert_allclose(fields["T"].ravel(), np.load("solved.npy")[-1].ravel())


@pytest.mark.parametrize("engine", ["petsc", "ensemble"])
def test_a_sample_set_records_the_samples_that_failed(ifol, folder, engine):
    dead = "lambda rng: float(rng.random() < 0.5)"
    (folder / "weak.py").write_text(ROD.replace("ifol.gaussian_field(least, 3, length=0.3)", dead))
    command = f"solve weak.py --samples 12 --engine {engine} -o weak.h5"
    assert "were not solved" in ifol(command, status=1)
    with h5py.File("weak.h5") as file:
        failed = file["inputs/k/0/values"][:, 0, 0] == 0
        assert 0 < failed.sum() < 12
        assert (file["status"][:] == 1 + failed).all()
        assert (np.isnan(file["solution/0/values"][:, 0, 0]) == failed).all()
    assert "--seed 0" in ifol("solve weak.py --samples 12 --seed 1 --resume -o weak.h5", status=1)
    (folder / "weak.h5").write_bytes((folder / "weak.h5").read_bytes().replace(b"GCOL", b"????"))
    assert "weak.h5 is truncated, damaged" in ifol(f"{command} --resume", status=1)


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_sample_set_is_resumed_with_its_own_problem_only(ifol, folder, version):
    """Each kept file has two of its five samples pending."""
    path = shutil.copy(ROOT / "tests" / "data" / f"samples-v{version}.h5", folder / "kept.h5")
    command = "solve diffusion --mesh square:5 --samples 5 --resume -o kept.h5"
    before = path.read_bytes()
    assert "another problem" in ifol(f"{command} --set hot=top --set cold=bottom", status=1)
    assert "another" in ifol(command.replace("square:5", "square:6"), status=1)
    assert path.read_bytes() == before
    assert "3 samples are solved already" in ifol(command)
    ifol("solve diffusion --mesh square:5 --samples 5 -o whole.h5")
    with h5py.File("kept.h5") as kept, h5py.File("whole.h5") as whole:
        np.testing.assert_allclose(kept["solution/0/values"], whole["solution/0/values"], 1e-8)


def test_a_sample_set_is_not_resumed_with_another_distribution(ifol):
    ifol("solve rod.py --samples 2 -o two.h5")
    text = ifol("solve rod.py --samples 2 --set least=1.01 --resume -o two.h5", status=1)
    assert "other distributions" in text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train nothing -o x.ifol", "one of: advection_diffusion"),
        ("train broken.py --mesh square:3 -o x.ifol", "broken.py, line 2: NameError"),
        ("train broken.py -o x.ifol", "Give a mesh with --mesh"),
        ("train rod.py --set held=west -o x.ifol", "right"),
        ("train rod.py --set colour=red -o x.ifol", "There are: held, least"),
        ("train rod.py --set least=big -o x.ifol", "takes a value like 1.0"),
        ("train rod.py -o nowhere/x.ifol", "nowhere"),
        ("train rod.py -o rod.py", "would replace"),
        ("train rod.py --mesh absent.msh -o x.ifol", "absent.msh"),
        ("check diffusion rod.ifol --mesh square:3", "another problem"),
        ("check rod.py rod.py", "not an operator file"),
        ("predict rod.py rod.ifol --input q=1 -o x.npy", "not among ['k', 'f']"),
        ("predict rod.py rod.ifol --input f=nan -o x.npy", "NaN"),
        ("predict rod.py rod.ifol --steps 2 -o x.npy", "time-stepping"),
        ("solve rod.py -o x.docx", ".xdmf"),
    ],
)
def test_a_mistake_ends_with_one_message(ifol, folder, line, message):
    text = ifol(line, status=1)
    assert message in text
    assert text.count("\n") == 1
    assert not list(folder.glob("x.*"))


def test_a_bad_flag_ends_with_one_message(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["train", "diffusion", "--minutes", "-1", "-o", "x"])
    message = capsys.readouterr().err
    assert message.startswith("ifol train: argument --minutes: must be a number above 0")
    assert message.count("\n") == 1
