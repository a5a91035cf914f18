"""The code in the manual runs, with a short training, and its links lead somewhere."""

import re
import shlex

import pytest
from support import ROOT, draft_alone, errors

import ifol_fenicsx as ifol
from ifol_fenicsx._cli import main

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def shortened(code):
    return re.sub(r"minutes[= ]\d+", "steps=20", code)


@draft_alone()
def test_the_readmes_script():
    names = {}
    exec(shortened(*blocks("README.md", "python")), names)
    assert errors(names["exact"], names["reference"]).max() < 2e-8
    assert errors(names["quick"], names["reference"]).mean() < 0.03


@draft_alone()
def test_the_tutorial(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code, names = blocks("docs/tutorial.md", "python"), {}
    exec(shortened("".join(code)), names)
    assert abs(names["T"] - names["exact"]).max() < 0.05 * (names["exact"].max() - 300)
    (tmp_path / "plate.py").write_text(code[0].rpartition("problem =")[0])
    for line in shortened(*blocks("docs/tutorial.md", "sh")).splitlines():
        assert main(shlex.split(line)[2:]) == 0
    assert "Estimated relative error" in capsys.readouterr().out


def test_the_example_of_outputs():
    names = {}
    exec(blocks("docs/outputs.md", "python")[0], names)
    x, exact = names["x"], names["exact"]
    assert exact["inflow"][:, 0] == pytest.approx(-x["power"], rel=1e-3)
    assert exact["rise"] == pytest.approx(x["power"] / x["k"] / 2, rel=0.01)


def test_the_wave_equation():
    names = {}
    exec(*blocks("docs/time-stepping.md", "python"), names)
    u, velocity = names["found"].u, names["found"].states["v0"]
    travelled = names["dt"] * (velocity[:, 1:] + velocity[:, :-1]) / 2
    assert abs(u[:, 1:] - u[:, :-1] - travelled).max() < 1e-12 < abs(travelled).max()


def test_the_plug_in():
    names = {}
    exec(shortened(*blocks("docs/solver.md", "python")), names)
    assert names["solver"].solver.getIterationNumber() <= 4


def test_the_example_of_a_shape(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(*blocks("docs/shapes.md", "python"), names)
    problem, step = names["problem"], 1e-6 * names["morph"].matrix[:, 0]
    x = {"d": names["x"]["d"] + step}
    heat = problem.integrate(names["T"] * names["ufl"].dx, ifol.solve(problem, x).u, x)
    assert (heat - names["heat"]) / 1e-6 == pytest.approx(names["slopes"][0], rel=1e-5)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def undocumented(text):
    """The public names with which no piece of code in a text begins, as `op.solve` or `train`."""
    found = {code.removeprefix("ifol.") for code in re.findall(r"`([\w.]*)[^`]*`", text)}
    names = list(ifol.__all__)
    for prefix, kind in ("op", ifol.Operator), ("problem", ifol.Problem):
        names += [f"{prefix}.{name}" for name in vars(kind) if name[0] != "_"]
    return [name for name in names if name not in found]


def test_the_reference_has_every_public_name():
    assert undocumented((ROOT / "docs" / "api.md").read_text()) == []


def test_a_name_is_not_found_in_prose_or_in_another_name():
    missing = undocumented("`op.solve(x)`, `samples(a)` and `train_more` load on a `ifol.Domain`.")
    assert {"solve", "problem.sample", "train", "load", "op.on"} <= set(missing)
    assert not {"op.solve", "samples", "Domain"} & set(missing)
