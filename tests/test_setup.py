"""The messages of a broken installation, ./run, the lock file and the wheel."""

import os
import shutil
import signal
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from ifol_fenicsx._runtime import environment as _environment

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def execute(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def script(path, body):
    write(path.parent, {path.name: f"#!/bin/sh\n{body}\n"})
    path.chmod(0o755)


def bare_python(code, *folders):
    """Run code in a Python that sees only the standard library and the folders."""
    path = os.pathsep.join(map(str, folders))
    env = {**os.environ, "PYTHONPATH": path}
    return execute(sys.executable, "-S", "-B", "-P", "-c", code, env=env)


# Importing

STACK = {
    "mpi4py/MPI.py": "",
    "dolfinx/__init__.py": "import sys; assert 'mpi4py.MPI' in sys.modules; __version__ = '0.11.0'",
    "petsc4py/PETSc.py": "class float64: pass\nScalarType = float64",
}
BROKEN = {
    "absent": (dict.fromkeys(STACK), "DOLFINx 0.11, which is not installed"),
    "only a folder": ({"dolfinx/__init__.py": None, "dolfinx/README": ""}, "is not installed"),
    "old": ({"dolfinx/__init__.py": "__version__ = '0.9.0'"}, "dolfinx is 0.9.0"),
    "new": ({"dolfinx/__init__.py": "__version__ = '0.110.0'"}, "dolfinx is 0.110.0"),
    "no MPI": ({"mpi4py/MPI.py": "raise RuntimeError('no\\nlibmpi')"}, "(no libmpi)"),
    "no PETSc": ({"petsc4py/PETSc.py": None}, "petsc4py.PETSc cannot be imported"),
    "complex": (
        {"petsc4py/PETSc.py": "class complex128: 0\nScalarType = complex128"},
        "complex128",
    ),
    "single": ({"petsc4py/PETSc.py": "class float32: 0\nScalarType = float32"}, "is float32"),
}


@pytest.mark.parametrize("case", BROKEN)
def test_an_unusable_dolfinx_is_named_by_the_library_and_the_command(case, tmp_path):
    changes, expected = BROKEN[case]
    write(tmp_path, {name: text for name, text in (STACK | changes).items() if text is not None})

    last_line = bare_python("import ifol_fenicsx", tmp_path, ROOT).stderr.splitlines()[-1]
    assert last_line.startswith("ImportError: ")
    assert expected in last_line
    assert "`binary` extra" in last_line

    module, function = PROJECT["project"]["scripts"]["ifol"].split(":")
    code = f"import sys, {module}; sys.exit({module}.{function}())"
    result = bare_python(code, tmp_path, ROOT, ROOT / ".setup" / "launcher")
    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr == last_line.replace("ImportError", "ifol", 1) + "\n"


def test_importing_changes_no_jax_setting_freezes_nothing_and_loads_no_gmsh():
    code = (
        "import gc, sys, jax; before = dict(jax.config.values); import ifol_fenicsx;"
        "print([name for name in before if jax.config.values[name] != before[name]],"
        "'gmsh' in sys.modules, any(each is sys.path for each in gc.get_objects()))"
    )
    result = execute(sys.executable, "-c", code, cwd=ROOT, env=dict(os.environ))
    assert result.stdout == "[] False True\n", result.stderr


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("raise ModuleNotFoundError('no gmsh')", "pip install gmsh"),
        ("import ctypes; ctypes.CDLL('libAbsent.so.1')", "libAbsent.*apt-get install libglu1-mesa"),
    ],
)
def test_an_unusable_gmsh_names_what_to_install(source, expected, tmp_path, monkeypatch):
    write(tmp_path, {"gmsh.py": source})
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "gmsh", raising=False)
    with pytest.raises(ImportError, match=expected):
        _environment.require_gmsh()


# ./run

# Takes the place of venv, conda, pip and uv, so that no test needs the network.
FAKE_STEPS = """
import time

def call(*command):
    with open(ROOT / "steps", "a") as log:
        print(*command, file=log)
    if "venv" in command or "create" in command:
        made = command[-1 if "venv" in command else command.index("--prefix") + 1]
        shutil.rmtree(made, ignore_errors=True)
        for folder in "lib/python3/site-packages/fenics_ufl-1.dist-info", "etc/conda/activate.d":
            (made / folder).mkdir(parents=True)
        (made / "etc/conda/activate.d/a.sh").write_text("echo noise; false; export SEEN=$UNSET.")
        (made / "bin").mkdir()
        (made / "bin/python").symlink_to(sys.executable)
    elif (failing := os.environ.get("FAIL")) and failing in " ".join(map(str, command)):
        raise subprocess.CalledProcessError(1, command)
    elif "HANG" in os.environ:
        print("hanging", os.getpid(), file=sys.stderr, flush=True)
        time.sleep(60)

if "REAL_CHECKS" not in os.environ:
    missing_from_python = missing_from_system = list

"""


class Checkout:
    """A copy of the set-up files, on a machine with Python 3.11 on PATH and 3.12 under pyenv."""

    def __init__(self, folder):
        self.root, self.bin, self.pyenv = folder / "my clöne", folder / "bin", folder / "pyenv"
        shutil.copytree(ROOT / ".setup", self.root / ".setup")
        for name in ("run", "pyproject.toml", "environment.yml"):
            shutil.copy(ROOT / name, self.root)
        build, guard = self.root / ".setup" / "build.py", 'if __name__ == "__main__":'
        build.write_text(build.read_text().replace(guard, FAKE_STEPS + guard))
        script(self.bin / "python3", '[ "$1" = --version ] && echo Python 3.11.7')
        script(self.pyenv / "versions/3.12.1/bin/python3.12", f'exec "{sys.executable}" "$@"')
        for tool in ("bash", "sh", "cat", "cksum", "readlink", "ln"):
            (self.bin / tool).symlink_to(shutil.which(tool))
        self.env = {"PATH": str(self.bin), "PYENV_ROOT": str(self.pyenv), "HOME": str(folder)}

    def run(self, *command, cwd=None, input=None, **env):
        return execute(self.root / "run", *command, cwd=cwd, input=input, env=self.env | env)

    def start(self, *command, **env):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen([self.root / "run", *command], env=self.env | env, **pipes)

    def steps(self):
        return (self.root / "steps").read_text()

    def builds(self):
        return self.steps().count("-m venv")

    def add_host(self, folder, version):
        """Put a usable Python on PATH, and return a PYTHONPATH that has a DOLFINx."""
        script(self.bin / "python3", f'exec "{sys.executable}" -S "$@"')
        folder.mkdir(exist_ok=True)
        if version:
            metadata = f"Name: fenics-dolfinx\nVersion: {version}\n"
            write(
                folder, {"dolfinx/__init__.py": "", "fenics_dolfinx.dist-info/METADATA": metadata}
            )
        return str(folder)


@pytest.fixture
def checkout(tmp_path):
    return Checkout(tmp_path.resolve())


WHICH = ("sh", "-c", 'echo "${VIRTUAL_ENV##*/}"')


def test_run_builds_once_and_then_stands_aside(checkout, tmp_path):
    command = ("sh", "-c", 'pwd -P; cat; printf "[%s]" "$@"; exit 7', "-", "a b", "", "*")
    cold, warm = (checkout.run(*command, cwd=tmp_path, input="in\n") for _ in range(2))
    for result in (cold, warm):
        assert (result.returncode, result.stdout) == (7, f"{tmp_path.resolve()}\nin\n[a b][][*]")
    assert "a third party's wheel" in cold.stderr
    assert warm.stderr == ""
    assert "--require-hashes" in checkout.steps()

    shutil.rmtree(checkout.pyenv)  # from here on, a build would fail
    assert checkout.run(checkout.root / "run", *WHICH).stdout == ".venv\n"
    assert checkout.run("sh", "-c", "kill -TERM $$").returncode == -signal.SIGTERM
    assert checkout.run().returncode == 2
    absent = checkout.run("absent")
    assert absent.returncode == 127
    assert "absent: no such command" in absent.stderr


CONDA = ("sh", "-c", 'echo "${CONDA_PREFIX##*/} $SEEN"')


def test_run_prefers_conda_forge_to_the_wheel(checkout):
    assert checkout.run(*WHICH).stdout == ".venv\n"
    for name in ("conda", "mamba", "micromamba"):
        script(checkout.bin / name, "exit 1")
        with open(checkout.root / "environment.yml", "a") as file:
            file.write("# changed\n")
        result = checkout.run(*CONDA)
        assert result.stdout == ".venv.conda .\n"
        assert f"from conda-forge with {name};" in result.stderr
    assert checkout.run(checkout.root / "run", *CONDA).stdout == ".venv.conda .\n"
    assert checkout.steps().count("env create") == 3
    assert " " not in str((checkout.root / ".venv.conda").resolve())
    added = (checkout.root / ".venv.conda" / "packages.lock").read_text()
    assert "\njax==" in added
    assert not any(name in added for name in ("dolfinx", "mpich", "fenics-ufl"))
    assert checkout.run(*WHICH, IFOL_CONDA="").stdout == ".venv\n"
    assert "IFOL_CONDA is absent" in checkout.run(*WHICH, IFOL_CONDA="absent").stderr


def test_run_needs_no_python_beside_conda(checkout, tmp_path):
    python = checkout.pyenv.rename(tmp_path / "hidden") / "versions/3.12.1"
    (python / "bin/python3.12").rename(python / "bin/python")
    script(checkout.bin / "micromamba", f'ln -s "{python}" "$4"')
    assert checkout.run(*CONDA).stdout == ".venv.conda .\n"


def test_run_rebuilds_what_is_stale(checkout):
    checkout.run(*WHICH)
    for name, builds, installs in [("pyproject.toml", 1, 2), (".setup/packages.lock", 2, 3)]:
        with open(checkout.root / name, "a") as file:
            file.write("# changed\n")
        assert checkout.run(*WHICH).stdout == ".venv\n"
        assert (checkout.builds(), checkout.steps().count("--editable")) == (builds, installs)
    checkout.root = checkout.root.rename(checkout.root.with_name("moved"))
    assert checkout.run(*WHICH).stdout == ".venv\n"
    assert checkout.builds() == 3


def test_run_falls_back_on_pip_and_reports_a_failed_build(checkout):
    failed = checkout.run(*WHICH, FAIL="packages.lock")
    assert (failed.returncode, failed.stdout) == (1, "")
    assert "this step failed" in failed.stderr
    assert "Traceback" not in failed.stderr
    script(checkout.bin / "uv", "exit 1")
    result = checkout.run(*WHICH, FAIL="bin/uv")
    assert result.stdout == ".venv\n"
    assert "trying pip" in result.stderr


def test_a_signal_ends_the_build_and_a_waiting_run_does_it_again(checkout):
    with checkout.start(*WHICH, HANG="1") as first:
        builder = int(next(line for line in first.stderr if "hanging" in line).split()[1])
        with checkout.start(*WHICH) as second, checkout.start(*WHICH) as third:
            messages = [process.stderr.readline() for process in (second, third)]
            first.terminate()
            assert all("waiting" in message for message in messages)
            assert first.wait(timeout=30) == -signal.SIGTERM
            assert second.stdout.read() == third.stdout.read() == ".venv\n"
    with pytest.raises(ProcessLookupError):
        os.kill(builder, 0)
    assert checkout.builds() == 2


NO_FLOCK = """
import errno, fcntl, exclusive as lock

def refuse(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")

fcntl.flock, lock._BEAT_SECONDS, lock._STILL_SECONDS = refuse, 0.05, 1.0
"""


def test_without_flock_runs_still_take_turns_and_outlive_a_killed_one(checkout):
    build = checkout.root / ".setup" / "build.py"
    build.write_text(build.read_text().replace(FAKE_STEPS, FAKE_STEPS + NO_FLOCK))
    with checkout.start(*WHICH, HANG="1") as first:
        builder = int(next(line for line in first.stderr if "hanging" in line).split()[1])
        with checkout.start(*WHICH) as second:
            assert "waiting" in second.stderr.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                second.wait(timeout=1.5)
            os.kill(builder, signal.SIGKILL)
            assert second.stdout.read() == ".venv\n"
    assert checkout.builds() == 2
    assert not (checkout.root / ".venv.lock.held").exists()


def test_run_names_a_missing_python(checkout):
    shutil.rmtree(checkout.pyenv)
    result = checkout.run(*WHICH)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert "conda is needed, and none is on PATH. Install one, or else Python 3.12" in result.stderr
    assert "3.11.7" in result.stderr


def test_run_names_a_missing_compiler(checkout):
    result = checkout.run(*WHICH, REAL_CHECKS="1")
    assert (result.returncode, result.stdout) == (1, "")
    assert "a C compiler" in result.stderr
    assert not (checkout.root / ".venv").exists()


@pytest.mark.parametrize(
    ("machine", "libc", "refused"),
    [
        ("x86_64", ("glibc", "2.34"), False),
        ("x86_64", ("glibc", "2.4"), True),
        ("x86_64", ("", ""), True),
        ("aarch64", ("glibc", "2.39"), True),
    ],
)
def test_the_platform_of_the_binary_dolfinx_is_checked(machine, libc, refused):
    code = (
        f"import platform as p; p.system = lambda: 'Linux'; p.machine = lambda: {machine!r};"
        f"p.libc_ver = lambda: {libc}; import machine; print(machine.missing_from_system())"
    )
    result = bare_python(code, ROOT / ".setup")
    assert result.returncode == 0
    assert ("Linux x86_64 with glibc 2.34" in result.stdout) == refused


def test_run_uses_a_dolfinx_that_is_already_there(checkout, tmp_path):
    path = checkout.add_host(tmp_path / "host", version=None)
    assert checkout.run(*WHICH, PYTHONPATH=path).stdout == ".venv\n"
    (checkout.root / "steps").unlink()

    checkout.add_host(tmp_path / "host", "0.11.0")
    later = os.stat(path).st_mtime + 2  # some shells compare whole seconds
    os.utime(path, (later, later))
    result = checkout.run("sh", "-c", 'echo "${VIRTUAL_ENV##*/} $PYTHONPATH"', PYTHONPATH=path)
    assert result.stdout == f".venv.host {path}\n"
    steps = checkout.steps().replace(str(tmp_path), "").replace(sys.executable, "")
    script(checkout.bin / "micromamba", "exit 1")
    assert checkout.run(*WHICH, PYTHONPATH=path).stdout == ".venv.host\n"
    assert "flax" in steps
    assert not any(word in steps for word in ("dolfinx", "mpich", "mpi4py", "petsc", ".lock"))


def test_a_layered_environment_sees_the_hosts_packages_and_mpi(tmp_path):
    host, layer = tmp_path / "höst env", tmp_path / "layer"
    write(host, {"site/only_in_host.py": "", "lib/libmpi.so.12": ""})
    code = (
        "import build, pathlib, sys; build.pip_install = lambda *arguments: None;"
        f"host = build.Host(sys.executable, {str(host)!r}, [3, 12], [], [{str(host / 'site')!r}],"
        f"'', False, {{'pip': '24'}}); build.build_on_host(pathlib.Path({str(layer)!r}), host)"
    )
    assert bare_python(code, ROOT / ".setup").returncode == 0
    code = "import os, only_in_host; print(os.environ['MPI4PY_LIBMPI'])"
    env = {name: value for name, value in os.environ.items() if name != "MPI4PY_LIBMPI"}
    assert execute(layer / "bin" / "python", "-c", code, env=env).stdout == f"{host / 'lib'}\n"


def test_run_refuses_another_dolfinx_on_pythonpath(checkout, tmp_path):
    result = checkout.run(*WHICH, PYTHONPATH=checkout.add_host(tmp_path / "host", "0.9.0"))
    assert (result.returncode, result.stdout) == (1, "")
    assert "is 0.9.0, and 0.11 is needed. Take it off PYTHONPATH" in result.stderr


# Packaging


def test_the_lock_file_covers_the_project():
    locked = {}
    for path in (ROOT / ".setup").glob("*.lock"):
        assert "/" not in path.read_text().replace(".setup/lock", ""), "a host or a path"
        for line in path.read_text().replace("\\\n", "").splitlines():
            if not line.startswith("#"):
                pin, *hashes = line.split("--hash=sha256:")
                assert hashes, pin
                name, version = pin.split()[0].split("==")
                locked[name] = version
    wanted = [
        *PROJECT["project"]["dependencies"],
        *PROJECT["project"]["optional-dependencies"]["binary"],
        *PROJECT["build-system"]["requires"],
        *(name for group in PROJECT["dependency-groups"].values() for name in group),
    ]
    for requirement in map(Requirement, wanted):
        version = locked.get(canonicalize_name(requirement.name))
        assert version and version in requirement.specifier, f"{requirement}: run .setup/lock"
    assert not {"petsc", "petsc4py"} & set(locked)


def test_a_wheel_built_from_the_sdist_holds_the_forms_demos_and_c_sources(tmp_path):
    pytest.importorskip("hatchling")

    def build(kind, source):
        code = f"import sys, hatchling.build as b; print(b.build_{kind}(sys.argv[1]))"
        result = execute(sys.executable, "-c", code, tmp_path, cwd=source)
        assert result.returncode == 0, result.stderr
        return tmp_path / result.stdout.strip()

    def contents(wheel):
        with zipfile.ZipFile(wheel) as archive:
            return {name for name in archive.namelist() if ".dist-info/" not in name}

    def files(folder, pattern="*.py"):
        return {str(path.relative_to(ROOT)) for path in (ROOT / folder).rglob(pattern)}

    with tarfile.open(build("sdist", ROOT)) as archive:
        archive.extractall(tmp_path / "source", filter="data")
    names = contents(build("wheel", next((tmp_path / "source").iterdir())))
    assert files("forms") and files("demos")
    assert {name for name in names if name.endswith(".py")} == {
        "_ifol_launcher.py",
        *files("ifol_fenicsx"),
        *(f"ifol_fenicsx/{name}" for name in files("forms") | files("demos")),
    }
    assert "ifol_fenicsx/py.typed" in names
    assert set() < files("ifol_fenicsx", "*.[ch]") < names
    assert [Path(name).suffix for name in contents(build("editable", ROOT))] == [".pth"]
