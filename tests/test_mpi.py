"""One rank against two and three."""

import shutil
import sys

import h5py
import numpy as np
import pytest
from support import ROOT, build, execute, succeed

import ifol_fenicsx as ifol

SCRIPT = ROOT / "tests" / "scripts" / "on_ranks.py"
BOUNDS = {"reference": 1e-8, "prediction": 1e-3, "residual": 1e-5, "change": 0.02}


def test_ranks_agree(tmp_path):
    for ranks in (1, 2, 3):
        level = {"MPI4PY_RC_THREAD_LEVEL": "funneled" if ranks == 2 else "multiple"}
        result = succeed(sys.executable, SCRIPT, tmp_path, ranks=ranks, timeout=800, **level)
        assert result.stderr.count("Trained for") == (ranks != 3)
        assert (tmp_path / f"{ranks}.ifol").read_bytes() == (tmp_path / "1.ifol").read_bytes()
        serial, found = np.load(tmp_path / "1.npz"), np.load(tmp_path / f"{ranks}.npz")
        assert len(found) == (10 if ranks == 3 else 13)
        for name, values in found.items():
            error = np.linalg.norm(values - serial[name]) / np.linalg.norm(serial[name])
            assert error < BOUNDS[name.split()[0]], (name, ranks)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("x['k'][:] = np.nan if rank == 1 else 1; problem.residual(problem.unknown, x)", "NaN"),
        ("assert rank != 2, 'my own error'; ifol.solve(problem, x)", "my own error"),
    ],
)
def test_an_error_on_one_rank_ends_all_with_its_message(code, message):
    start = "from support import *; problem = poisson(); x = problem.sample(1)"
    script = f"{start}; rank = MPI.COMM_WORLD.rank; {code}"
    result = execute(sys.executable, "-c", script, ranks=3, timeout=200)
    assert result.returncode != 0
    assert message in result.stderr


def contents(path):
    with h5py.File(path) as file:
        names = "status", "inputs/k/0/values", "solution/0/values", "solution/0/coordinates"
        return [file[name][:] for name in names]


def test_sample_sets_are_the_same_on_any_ranks_and_can_be_resumed(tmp_path):
    """The kept file is of format 1, and has two of its five samples pending."""
    command = "ifol", "solve", "diffusion", "--mesh", "square:5", "--samples", 5
    path = shutil.copy(ROOT / "tests" / "data" / "samples-v1.h5", tmp_path)
    result = succeed(*command, "--resume", "-o", path, ranks=3)
    assert result.stdout.count("3 samples are solved already") == 1
    succeed(*command, "--split", "-o", tmp_path / "split.h5", ranks=2)
    problem = build("diffusion", "square:5")
    x, points = problem.sample(5), problem.unknown.function_space.tabulate_dof_coordinates()
    for status, k, u, coordinates in contents(path), contents(tmp_path / "split.h5"):
        order = np.linalg.norm(coordinates[:, None] - points, axis=2).argmin(axis=1)
        assert (status == 1).all()
        np.testing.assert_allclose(k[..., 0], x["k"][:, order], rtol=1e-12)
        np.testing.assert_allclose(u[..., 0], ifol.solve(problem, x).u[:, order], rtol=1e-8)


def test_files_in_the_meshs_order_give_one_solution_on_any_ranks(tmp_path):
    np.save(tmp_path / "k.npy", np.random.default_rng(0).uniform(0.1, 1, 36))
    command = "ifol", "solve", "diffusion", "--mesh", "square:6", "--input", "k=k.npy"
    for ranks in (1, 3):
        succeed(*command, "-o", f"{ranks}.npy", ranks=ranks, cwd=tmp_path)
        u = np.load(tmp_path / f"{ranks}.npy")
        np.testing.assert_allclose(u, np.load(tmp_path / "1.npy"), rtol=1e-8)
    assert (u.reshape(6, 6)[:, 0] == 1).all()


def test_memory_stays_flat_on_a_split_mesh():
    succeed(sys.executable, SCRIPT.with_name("flat_memory.py"), ranks=2)


def test_a_basis_trains_on_a_split_mesh_and_its_file_moves(tmp_path):
    succeed(sys.executable, SCRIPT.with_name("basis_on_ranks.py"), tmp_path, ranks=2)
