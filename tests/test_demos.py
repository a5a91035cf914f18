"""Every demo, small."""

import meshio
import numpy as np
import pytest
from PIL import Image
from support import build, draft_alone

import ifol_fenicsx as ifol
from ifol_fenicsx._cli import main
from ifol_fenicsx._problem.problem_file import bundled, run_file

# The settings, and the bound on what the demo returns.
SMALL = {
    "diffusion": ({"size": 0.3, "samples": 2, "steps": 2}, 0.05),
    "hyperelasticity": ({"nodes": 13, "samples": 3}, 0.03),
    "elasticity": ({"cells": 7, "samples": 2}, 0.05),
    "heat": ({"nodes": 7, "samples": 2, "time_steps": 3}, 0.005),
    "allen_cahn": ({"size": 0.1, "samples": 2, "time_steps": 3}, 0.005),
    "design": ({"nodes": 17, "steps": 0}, 0.08),
    "inverse": ({"nodes": 7, "draws": 1000, "exact_draws": 200, "steps": 300}, 0.5),
}


def run(name, folder, **settings):
    with draft_alone():
        return run_file(bundled("demos")[name]).main(folder, **{"steps": 30} | settings)


def test_each_demo_is_tested():
    # test_trained_shapes.py, test_states.py and test_constraints.py run these.
    elsewhere = {"hole", "cavity", "plasticity", "periodic_cell"}
    assert set(bundled("demos")) == {*SMALL, "part", "uncertainty", *elsewhere}


@pytest.mark.parametrize("name", SMALL)
def test_a_demo_is_accurate_and_leaves_a_picture(name, tmp_path):
    settings, bound = SMALL[name]
    assert 0 < run(name, tmp_path, **settings) < bound
    with Image.open(tmp_path / f"{name}.{'gif' if 'time_steps' in settings else 'png'}") as picture:
        assert getattr(picture, "n_frames", 1) == settings.get("time_steps", 1)
        assert np.std(picture.convert("L")) > 20


def test_the_default_demo_leaves_files_that_agree_with_petsc(tmp_path, capsys):
    settings = ["--set", "steps=30", "--set", "size=0.25", "--set", "samples=3"]
    assert main(["demo", *settings, "-o", str(tmp_path / "new")]) == 0
    assert "part.ifol, part.msh, part.png, part.xdmf" in capsys.readouterr().out
    fields = meshio.read(tmp_path / "new" / "part.xdmf").point_data
    assert np.linalg.norm(fields["error"]) < 0.02 * np.linalg.norm(fields["reference"])


def test_the_uncertainty_demo_finds_petscs_mean(tmp_path):
    estimate = run("uncertainty", tmp_path, nodes=7, rtol=3e-3)
    problem = build("diffusion", "square:7")
    points = problem.unknown.function_space.tabulate_dof_coordinates()[:, :2]
    trapezoid = np.where(abs(points - 0.5) > 0.49, 0.5, 1).prod(axis=1) / 6**2
    exact = ifol.solve(problem, problem.sample(400, seed=1)).u @ trapezoid
    assert estimate == pytest.approx(exact.mean(), abs=4 * exact.std() / 400**0.5)
