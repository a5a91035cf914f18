"""An operator's outputs, and studies of them, against values known in closed form."""

import csv
from dataclasses import replace

import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
from support import ROOT, build, draft_alone, first

import ifol_fenicsx as ifol
from ifol_fenicsx._cli import main
from ifol_fenicsx._operator.sampler import Sampler

# -k u'' = f with u(0) = 0 and u'(1) = 0, so u = f / k (x - x^2 / 2).
ROD = """
from mpi4py import MPI
import ufl
from dolfinx import fem
import ifol_fenicsx as ifol

def default_domain(comm=MPI.COMM_WORLD):
    return ifol.read_mesh("square:3", comm)

def build(domain):
    V = fem.functionspace(domain.mesh, ("Lagrange", 2))
    u, (k, f) = fem.Function(V), (fem.Constant(domain.mesh, 1.0) for _ in range(2))
    limits = fem.Constant(domain.mesh, (1.0, 1.0))
    W = (k * ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 - f * u) * ufl.dx
    bcs = [fem.dirichletbc(0.0, domain.dofs(V, "left"), V)]
    inputs = {"k": (k, ifol.uniform(1, 3)), "f": (f, ifol.uniform(1, 2))}
    inputs["limits"] = limits, ifol.uniform([1, 1], [2, 2])
    outputs = {"peak": ifol.maximum(2 * u, V), "wall": ifol.reaction(bcs[0])}
    outputs["usage"] = ifol.at(u / limits[1], [[0.5, 0.5], [1.0, 0.2]])
    return ifol.Problem(W, u, bcs=bcs, inputs=inputs, outputs=outputs)
"""
MEAN, SQUARE = 1.5 * np.log(3) / 2, 7 / 3 / 3  # of f / k


def rod(mesh="square:3"):
    names = {}
    exec(ROD, names)
    return names["build"](ifol.read_mesh(mesh))


def exact(x):
    peak = x["f"] / x["k"]
    usage = np.multiply.outer(peak / x["limits"][..., 1], [0.375, 0.5])
    return {"peak": peak, "wall": -np.expand_dims(x["f"], -1), "usage": usage}


def agree(found, wanted, rtol):
    assert list(found) == list(wanted)
    for name, values in wanted.items():
        np.testing.assert_allclose(found[name], values, rtol, strict=False)
        assert np.shape(found[name]) == np.shape(values)


@pytest.fixture(scope="module")
def op():
    with draft_alone():
        return ifol.train(rod(), steps=100, progress=False)


def test_the_outputs_of_each_answer(op):
    x = op.problem.sample(4)
    agree(op.outputs(x), exact(x), 1e-3)
    agree(op.outputs(first(x), rtol=1e-8), exact(first(x)), 1e-5)
    agree(op.outputs(x, draft=True), op.problem.evaluate(op.draft(x), x), 1e-4)
    slopes = jax.jit(jax.grad(lambda x: op.outputs(x)["peak"].sum()))(x)
    np.testing.assert_allclose(slopes["f"], 1 / x["k"], 3e-3)
    with pytest.raises(ValueError, match="one quick answer"):
        op.outputs(x, draft=True, rtol=1e-3)


def test_a_reaction_on_another_mesh_is_right_or_refused(op):
    finer = op.on(rod("square:6"))
    x = finer.problem.sample(4)
    agree(finer.outputs(x), exact(x), 1e-4)
    with pytest.raises(ValueError, match="reaction 'wall' of a draft"):
        finer.outputs(x, draft=True)


def test_gradients_of_a_name_and_of_a_function(op):
    x = op.problem.sample(2)
    peak, both = op.gradient(["peak", lambda y: y["usage"][1] * y["wall"][0]], x, rtol=1e-5)
    np.testing.assert_allclose(peak["k"], -x["f"] / x["k"] ** 2, 1e-5)
    assert not peak["limits"].any()
    wanted = x["f"] ** 2 / (2 * x["k"] * x["limits"][:, 1] ** 2)
    np.testing.assert_allclose(both["limits"], np.c_[0 * wanted, wanted], 1e-5)


def test_means_of_a_name_and_of_a_function(op):
    found = op.expectation("peak", rtol=5e-3)
    assert found.converged and abs(found.value - MEAN) < 4 * found.standard_error
    assert found.variance == pytest.approx(SQUARE - MEAN**2, rel=0.1)
    assert found.drafts > 5 * found.solves
    found = op.expectation(lambda y: y["usage"] * y["wall"], rtol=1e-2)
    wanted = -7 / 3 * np.log(3) / 2 * np.log(2) * np.array([0.375, 0.5])
    assert (abs(found.value - wanted) < 4 * found.standard_error).all()


@pytest.mark.parametrize("factor", [1.0, 0.97])
def test_a_rare_event_takes_few_solves_and_no_bias_from_the_draft(op, factor):
    """f / k > 2 - d has the probability d^2 / (4 (2 - d)). A draft 3% low would miss most."""
    draft = op._archive.draft
    output = replace(draft.output, vectors=np.float32(factor) * draft.output.vectors)
    op = ifol.Operator(replace(op._archive, draft=replace(draft, output=output)), op.problem)
    found = op.expectation(lambda y: y["peak"] > 1.85, rtol=0.15)
    assert found.converged and found.standard_error <= 0.15 * found.value
    assert abs(found.value - 0.15**2 / (4 * 1.85)) < 3 * found.standard_error
    assert found.solves < found.drafts / 10
    # Every sample is decided as its exact solution would decide it. The others are pilots.
    count = (found.drafts + found.solves) // 8192 * 8192
    x = Sampler(op._discrete, 0).draw(1, range(count)).arrays
    assert found.value == pytest.approx(np.mean(x["f"] / x["k"] > 1.85))


def test_sobol_indices_of_a_product(op):
    variance = SQUARE - MEAN**2
    alone = {"k": 1.5**2 * (1 / 3 - np.log(3) ** 2 / 4), "f": np.log(3) ** 2 / 4 / 12}
    found = op.sobol("peak", atol=0.015)
    assert found.converged and found.variance == pytest.approx(variance, rel=0.1)
    for name, other in "kf", "fk":
        error = found.standard_error[name]
        assert 0 < error <= 0.015
        assert abs(found.first[name] - alone[name] / variance) < 3.5 * error
        assert abs(found.total[name] - (1 - alone[other] / variance)) < 3.5 * error
    assert abs(found.total["limits"]) < 1e-3


def test_a_history_has_outputs_at_each_step():
    plain = build("heat", "square:7")
    T = plain.unknown
    outputs = {"middle": ifol.at(T, [[0.5, 0.5]]), "inflow": ifol.reaction(plain.bcs[0])}
    given = {"bcs": plain.bcs, "inputs": plain.inputs, "state": plain.state}
    problem = ifol.Problem(plain.form, T, **given, outputs=outputs)
    op, x = ifol.load(ROOT / "tests" / "data" / "heat-v1.ifol", problem), problem.sample(2)
    found = op.outputs(x, steps=3)
    agree(found, problem.evaluate(ifol.rollout(problem, x, 3).u, x), 1e-4)
    assert found["inflow"].shape == (2, 3, 1)
    mean = op.expectation(lambda y: y["middle"][-1, 0], rtol=0.1, steps=3)
    x = problem.sample(64)
    wanted = np.mean(op.outputs(x, steps=3)["middle"][:, -1])
    assert abs(mean.value - wanted) < 5 * mean.standard_error < 0.2


def test_mistakes_in_j_are_named(op):
    x = op.problem.sample(1)
    for cause, call in {
        "no output 'pea'": lambda: op.expectation("pea"),
        "J reads 'pea'": lambda: op.sobol(lambda y: y["pea"]),
        "must be a JAX function": lambda: op.expectation(lambda y: 1.0 if y["peak"] > 1 else 0.0),
        "depends on none": lambda: op.expectation(lambda y: 1.0),
        r"one number, and J has the shape \(2,\)": lambda: op.sobol("usage"),
        "true or false": lambda: op.gradient(lambda y: y["peak"] > 1, x),
        "mixes UFL": lambda: op.expectation(["peak", op.problem.form]),
        "NaN or infinite": lambda: op.expectation(lambda y: jnp.log(y["wall"])),
        "time-stepping": lambda: op.expectation("peak", steps=2),
    }.items():
        with pytest.raises((TypeError, ValueError), match=cause):
            call()


@pytest.fixture
def command(op, tmp_path, monkeypatch, capsys):
    def run(line, status=0):
        assert main(line.split()) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    monkeypatch.chdir(tmp_path)
    (tmp_path / "rod.py").write_text(ROD)
    op.save("rod.ifol")
    return run


def columns(path):
    with open(path, encoding="utf-8", newline="") as file:
        return {name: cells for name, *cells in zip(*csv.reader(file), strict=True)}


@pytest.mark.parametrize("how", ["solve rod.py", "predict rod.py rod.ifol"])
def test_a_table_of_cases_gives_a_table_of_outputs(command, tmp_path, how):
    rows = ["Load cases", "Name;K (W/m/K);limits_y;limits_x", "=calm;2,5;1,5;1", '"storm; 2";1;2;1']
    (tmp_path / "cases.csv").write_text("\r\n".join(rows), encoding="utf-8-sig")
    command(f"{how} --cases cases.csv --input f=1.5 -o fields.xdmf --outputs out.csv")
    found = columns("out.csv")
    assert found.pop("Name") == ["'=calm", "storm; 2"]
    wanted = {"k": [2.5, 1], "f": [1.5, 1.5], "limits_0": [1, 1], "limits_1": [1.5, 2]}
    wanted |= {"peak": [0.6, 1.5], "wall_0": [-1.5, -1.5]}
    wanted |= {"usage_0": [0.15, 0.28125], "usage_1": [0.2, 0.375]}
    agree({name: np.array(cells, float) for name, cells in found.items()}, wanted, 1e-3)
    with meshio.xdmf.TimeSeriesReader("fields.xdmf") as reader:
        reader.read_points_cells()
        assert reader.read_data(1)[1]["u"].max() == pytest.approx(0.75, rel=1e-3)
    # The results serve as cases again.
    command(f"{how} --cases out.csv -o again.csv")
    assert columns("again.csv") == columns("out.csv")


def test_one_case_drawn_ones_and_one_that_fails(command, tmp_path):
    given = "--input k=2 --input f=1 --input limits=1,1"
    assert "peak: 0.5\n" in command(f"solve rod.py {given} --outputs one.csv")
    command("solve rod.py --samples 3 --seed 2 --outputs drawn.csv")
    np.testing.assert_allclose(
        np.float64(columns("drawn.csv")["peak"]), exact(rod().sample(3, 2))["peak"]
    )
    (tmp_path / "cases.csv").write_text("k,f\n1,1\n0,1\n2,1\n")
    for how in "solve rod.py", "predict rod.py rod.ifol --rtol 1e-6":
        assert "Cases [1]" in command(f"{how} --cases cases.csv --input limits=1,1 -o out.csv", 1)
        np.testing.assert_allclose(np.float64(columns("out.csv")["peak"]), [1, np.nan, 0.5], 1e-5)


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        ("k,g\n1,1", "", "no column for the input 'f'; its other columns are ['g']"),
        ("k,f\n1,1\n2,", "", "line 3 has no number for 'f'"),
        ("k,f,k\n1,1,2", "", "2 columns for 'k'"),
        ("1,1\n2,2", "", "none of its columns"),
        ("k,f,limits_0\n1,1,1", "", "only some entries of 'limits'"),
        ("name,k,f\nlow,1,1\nMaximum load,2,2", "", "line 3 begins with 'Maximum load'"),
        ("k,f\n1,1", "--input k=2", "in --input too"),
        ("k,f\n1,1", "--outputs cases.csv", "would replace"),
        ("k,f\n1,1", "--samples 2", "not both"),
    ],
)
def test_a_faulty_table_ends_with_one_message(command, tmp_path, table, flags, message):
    (tmp_path / "cases.csv").write_text(table)
    assert message in command(
        f"solve rod.py --cases cases.csv --input limits=1,1 -o x.csv {flags}", 1
    )
    assert not (tmp_path / "x.csv").exists()
