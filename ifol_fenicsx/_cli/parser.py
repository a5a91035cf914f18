"""The commands and their flags."""

import argparse
import sys
from collections.abc import Callable
from typing import Any, NoReturn

from mpi4py import MPI

import ifol_fenicsx
from ifol_fenicsx._cli import check, demo, predict, solve, stats, train
from ifol_fenicsx._networks.recipe import PRESETS
from ifol_fenicsx._problem.problem_file import bundled
from ifol_fenicsx._solvers.corrector import ENGINES


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if MPI.COMM_WORLD.rank == 0:
            print(f"{self.prog}: {message}. See `{self.prog} --help`.", file=sys.stderr)
        sys.exit(2)


def _number(kind: type, least: float, what: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if least <= (value := kind(text)) < float("inf"):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {what}, not {text!r}")

    return convert


_count = _number(int, 1, "a whole number above 0")
_whole = _number(int, 0, "a whole number, 0 or more")
_positive = _number(float, sys.float_info.min, "a number above 0")


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"must be NAME=VALUE, not {text!r}")
    return name, value


_PAIRS: dict[str, Any] = {"type": _pair, "action": "append", "default": []}
_SPLIT = "under mpiexec, split the mesh and not the samples"


def make_parser() -> argparse.ArgumentParser:
    """Return the parser. Its result's `command` is the function to call."""
    parser = _Parser(prog="ifol", description=ifol_fenicsx.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=ifol_fenicsx.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(module: Any, problem: bool = True, operator: bool = False) -> Callable[..., Any]:
        name, text = module.__name__.rpartition(".")[2], module.__doc__.partition(": ")[2]
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(command=module.run)
        add = sub.add_argument
        if problem:
            forms = ", ".join(bundled("forms"))
            add("problem", metavar="PROBLEM", help=f"a file, or one of {forms}")
            add("--mesh", metavar="M", help="a mesh file, square:N or cube:N")
            add("--seed", type=_whole, default=0, help="the seed of the samples (default 0)")
        if operator:
            add("operator", metavar="OPERATOR", help="a file from `ifol train`")
        add("--set", metavar="NAME=VALUE", help="a setting", **_PAIRS)
        add("--traceback", action="store_true", help="show where an error came from")
        return add

    add = command(demo, problem=False)
    add("name", nargs="?", default="part", choices=list(bundled("demos")), help="default: part")
    add("--minutes", type=_positive, metavar="T", help="the time to train")
    add("-o", "--output", default="ifol-demo", metavar="DIR", help="default: ifol-demo")

    add = command(train)
    add("--minutes", type=_positive, metavar="T", help="the wall time of the run (default 2)")
    add("--steps", type=_whole, metavar="N", help="its number of steps, instead")
    add("--also", action="append", default=[], metavar="M", help="one more mesh to train on")
    add("--preset", choices=list(PRESETS), default="default", metavar="NAME", help="ifol or paper")
    add("--resume", action="store_true", help="go on from the output, if it exists")
    add("--checkpoint-seconds", type=_positive, default=30.0, metavar="S", help="default 30")
    add("-o", "--output", required=True, metavar="FILE", help="the operator, and the checkpoint")

    add = command(check, operator=True)
    add("--samples", type=_count, default=20, metavar="N", help="default 20")
    add("--steps", type=_count, metavar="N", help="compare the end of N time steps")
    add("--json", metavar="FILE", help="write the figures here")
    add("--plot", metavar="FILE", help="draw the sample of median error, as .png")
    add("--split", action="store_true", help=_SPLIT)

    add = command(stats, operator=True)
    add("--rtol", type=_positive, default=1e-3, metavar="R", help="standard error (default 0.001)")
    add("--minutes", type=_positive, metavar="T", help="the longest that it may take")
    add("--plot", metavar="FILE", help="the picture (default: the output's name, as .png)")
    add("-o", "--output", required=True, metavar="FILE", help=".xdmf or .csv")

    for module in (predict, solve):
        add = command(module, operator=module is predict)
        add("--input", metavar="NAME=FILE", help="or a value", **_PAIRS)
        add("--cases", metavar="FILE", help="a table with the inputs of a case in each row")
        add("--steps", type=_count, metavar="N", help="take N time steps")
        if module is predict:
            add("--rtol", type=_positive, metavar="R", help="solve to this relative error")
            add("--draft", action="store_true", help="answer with no finite element work")
        else:
            add("--engine", choices=ENGINES, default="petsc", help="default: petsc")
            add("--rtol", type=_positive, metavar="R", help="the relative error allowed")
            add("--samples", type=_count, metavar="N", help="solve N drawn samples")
            add("--resume", action="store_true", help="finish a .h5 sample set")
            add("--split", action="store_true", help=_SPLIT)
        kinds = ".xdmf, .npy or .csv" + "; or .h5, with --samples" * (module is solve)
        add("-o", "--output", metavar="FILE", help=f"the fields: {kinds}")
        add("--outputs", metavar="FILE", help="the problem's outputs, as .csv")
    return parser
