"""Saving and loading, files that must be refused, and files of released formats."""

import hashlib
import json
import pickle
import shutil
import struct
import sys
import warnings
from copy import copy as shallow
from copy import deepcopy

import numpy as np
import pytest
from dolfinx import fem, jit
from support import ROOT, build, errors, poisson, succeed

import ifol_fenicsx as ifol

DATA = ROOT / "tests" / "data"


@pytest.fixture
def path(diffusion, tmp_path):
    diffusion.save(tmp_path / "heat é.ifol")
    return tmp_path / "heat é.ifol"


def test_a_loaded_operator_predicts_the_same(diffusion, path):
    x = diffusion.problem.sample(2)
    with warnings.catch_warnings(action="error"):
        loaded = ifol.load(path, build("diffusion", "square:13"))
        ifol.load(path, build("diffusion", "square:20"))
    assert (loaded.predict(x) == diffusion.predict(x)).all()
    assert (loaded.draft(x) == diffusion.draft(x)).all()
    assert loaded.report == diffusion.report
    loaded.save(path.with_name("again"))
    assert path.with_name("again").read_bytes() == path.read_bytes()


def test_a_saved_operator_predicts_without_loading_what_only_training_needs(path):
    code = f"""if True:
        import gc, sys, ifol_fenicsx as ifol
        problem = ifol.problem_file("diffusion").build(ifol.read_mesh("square:13"))
        ifol.load({str(path)!r}, problem).predict(problem.sample(1))
        assert gc.isenabled() and not {{"flax", "optax", "matplotlib"}} & set(sys.modules)
        assert set(ifol.__all__) <= set(dir(ifol))
        from ifol_fenicsx import *
        assert callable(train) and not hasattr(ifol, "trian")
    """
    succeed(sys.executable, "-c", code)


def test_compilations_are_kept_and_jaxs_settings_are_not_touched(tmp_path):
    code = f"""if True:
        import jax, support, ifol_fenicsx as ifol
        jax.config.update("jax_compilation_cache_dir", None)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        op = ifol.load({str(DATA / "heat-v1.ifol")!r}, support.build("heat", "square:7"))
        before = dict(jax.config.values)
        jax.config.update = None
        op.predict(op.problem.sample(1), project=False)
        assert jax.config.values == before
    """
    (tmp_path / "fenics").symlink_to(jit.get_options()["cache_dir"])
    succeed(sys.executable, "-c", code, XDG_CACHE_HOME=str(tmp_path))
    assert list(tmp_path.glob("ifol_fenicsx/*/jit_encode-*"))


def test_the_layout_is_the_documented_one(diffusion, path):
    content = path.read_bytes()
    magic, version, length, total = struct.unpack_from("<8sIIQ", content)
    assert (magic, version, total) == (b"\x89IFOL\r\n\x1a", 3, len(content))
    assert hashlib.sha256(content[:-32]).digest() == content[-32:]
    arrays = json.loads(content[24 : 24 + length])["arrays"]
    assert [128, 128] in [shape for name, _, shape in arrays if name.startswith("draft/")]
    body = sum(np.dtype(kind).itemsize * np.prod(shape) for _, kind, shape in arrays)
    assert 24 + length + body + 32 == total


def test_damaged_files_are_refused_by_name(diffusion, path):
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    cases = [(b"", "empty"), (whole[:10], "truncated"), (whole[:-1], "truncated")]
    cases += [(b"PK" + whole, "not an operator"), (whole[:8] + b"\4" + whole[9:], "version 4")]
    for bit in [*range(0, 192, 5), *rng.integers(8 * len(whole), size=40)]:
        flipped = bytearray(whole)
        flipped[bit // 8] ^= 1 << bit % 8
        cases.append((flipped, "damaged|truncated|malformed"))
    for content, cause in cases:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"heat é.ifol.*({cause})"):
            ifol.load(path, diffusion.problem)
    with pytest.raises(FileNotFoundError, match="absent"):
        ifol.load(path.with_name("absent"), diffusion.problem)


def test_another_problem_is_refused(path):
    for other in (poisson(), build("hyperelasticity", "square:3"), build("diffusion", "cube:3")):
        with pytest.raises(ValueError, match=r"heat é\.ifol was trained for another problem"):
            ifol.load(path, other)


def test_a_changed_problem_gives_a_warning(diffusion, path):
    old = diffusion.problem
    stretched = ifol.read_mesh("square:5")
    stretched.mesh.geometry.x[:, 0] *= 2
    colder = fem.dirichletbc(0.0, old.bcs[1].dof_indices()[0], old.unknown.function_space)
    for cause, problem in {
        "form has changed": ifol.Problem(2 * old.form, old.unknown, bcs=old.bcs, inputs=old.inputs),
        "another domain": ifol.problem_file("diffusion").build(stretched),
        "other places": build("diffusion", "square:5", hot="top"),
        "Dirichlet value": ifol.Problem(
            old.form, old.unknown, bcs=[old.bcs[0], colder], inputs=old.inputs
        ),
    }.items():
        with pytest.warns(UserWarning, match=cause):
            ifol.load(path, problem)
    with pytest.warns(UserWarning, match="fixed coefficient"):
        ifol.load(DATA / "heat-v1.ifol", build("heat", "square:7", dt=0.01))


@pytest.mark.parametrize("duplicate", [pickle.dumps, deepcopy])
def test_pickling_points_to_save(diffusion, duplicate):
    for each in (diffusion, diffusion.problem, diffusion.predict):
        with pytest.raises(TypeError, match=r"op\.save\(path\).*ifol\.load"):
            duplicate(each)
    assert shallow(diffusion).problem is diffusion.problem
    with pytest.raises(TypeError, match="read_mesh"):
        duplicate(ifol.read_mesh("square:2"))


def test_a_failed_save_leaves_the_earlier_file(diffusion, path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match=r"heat é\.ifol: No space left"):
        diffusion.save(path)
    assert [each.read_bytes() for each in path.parent.iterdir()] == [before]


def test_a_file_of_format_1_opens_whole(tmp_path):
    """The file is a checkpoint; the table holds x, y, an input and its prediction when saved."""
    problem = build("heat", "square:7")
    table = np.loadtxt(DATA / "heat-v1.csv", delimiter=",")
    points = problem.unknown.function_space.tabulate_dof_coordinates()[:, None, :2]
    previous, latent, projected = table[
        np.linalg.norm(points - table[:, :2], axis=2).argmin(1), 2:
    ].T
    with warnings.catch_warnings(action="error"):
        op = ifol.load(DATA / "heat-v1.ifol", problem)
    assert errors(op.predict({"previous": previous}, project=False), latent) < 1e-4
    exact = ifol.solve(problem, {"previous": previous}).u
    assert errors(op.predict({"previous": previous}), exact) < errors(projected, exact)
    with pytest.raises(ValueError, match=r"no draft.*earlier release"):
        op.draft({"previous": previous})
    copy = shutil.copy(DATA / "heat-v1.ifol", tmp_path)
    resumed = ifol.train(problem, steps=32, checkpoint=copy, resume=True, progress=False)
    assert (op.report.steps, resumed.report.steps) == (30, 32)
    assert resumed.report.error < 2 * op.report.error + 1e-5


def test_a_file_of_format_2_opens_whole(tmp_path):
    """The file is a checkpoint; the table holds x, y, k, its draft and the network's field."""
    problem = build("diffusion", "square:7")
    table = np.loadtxt(DATA / "diffusion-v2.csv", delimiter=",")
    points = problem.unknown.function_space.tabulate_dof_coordinates()[:, None, :2]
    k, draft, latent = table[np.linalg.norm(points - table[:, :2], axis=2).argmin(1), 2:].T
    with warnings.catch_warnings(action="error"):
        op = ifol.load(DATA / "diffusion-v2.ifol", problem)
    assert errors(op.draft({"k": k}), draft) < 1e-4
    assert errors(op.predict({"k": k}, project=False), latent) < 1e-4
    assert errors(op.predict({"k": k}), ifol.solve(problem, {"k": k}).u) < 2e-3
    copy = shutil.copy(DATA / "diffusion-v2.ifol", tmp_path)
    resumed = ifol.train(problem, steps=40, checkpoint=copy, resume=True, progress=False)
    assert resumed.report.solutions == op.report.solutions
    assert errors(resumed.draft({"k": k}), draft) < 1e-4
