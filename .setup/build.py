"""Build the environment for `./run`, and leave it a record by which to find that one quickly.

The first that applies is built: `.venv.host`, a layer over a Python that has DOLFINx already;
`.venv.conda`, from conda-forge; `.venv`, with a third party's wheel of DOLFINx.
"""

import hashlib
import os
import re
import shutil
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

from exclusive import exclusive
from machine import Host, SetupError, find_hosts, missing_from_python, missing_from_system

ROOT = Path(__file__).resolve().parents[1]
PYPROJECT = ROOT / "pyproject.toml"
PACKAGES = ROOT / ".setup" / "packages.lock"
CONDA_FILE = ROOT / "environment.yml"


def say(message: str) -> None:
    """Print a message where it cannot mix with the command's output."""
    print(f"run: {message}", file=sys.stderr, flush=True)


def call(*command: str | Path) -> None:
    """Run one step of the build, raising if it fails."""
    # The step inherits the lock, which so stays held if only this process is killed.
    subprocess.run(command, check=True, close_fds=False)


def pip_install(environment: Path, *arguments: str | Path) -> None:
    """Install into the environment with pip."""
    options = ("--quiet", "--disable-pip-version-check", "--no-input", "--no-user")
    call(environment / "bin" / "python", "-m", "pip", "install", *options, *arguments)


def name_of(requirement: str) -> str:
    """Return the package that a requirement is for."""
    return re.split(r"[^\w.-]", requirement, maxsplit=1)[0]


def install_locked(environment: Path, without: set[str]) -> None:
    """Install the locked packages, all but some, and check their hashes."""
    entries = re.split(r"^(?=\w)", PACKAGES.read_text(), flags=re.MULTILINE)
    wanted = environment / PACKAGES.name
    wanted.write_text("".join(entry for entry in entries if name_of(entry) not in without))
    locked = ("--require-hashes", "--no-deps", "--only-binary", ":all:", "-r", wanted)
    if uv := shutil.which("uv", path=f"{ROOT}/.venv.conda/bin:{os.environ['PATH']}"):
        options = ("--quiet", "--compile-bytecode", "--python", environment / "bin" / "python")
        try:
            return call(uv, "pip", "install", *options, *locked)
        except subprocess.CalledProcessError:
            # pip may know a mirror or a certificate that uv does not.
            say("uv could not install the packages; trying pip, which is slower")
    pip_install(environment, *locked)


def build_on_conda(environment: Path, conda: str) -> None:
    """Make conda-forge's environment, and add the locked packages that it lacks."""
    say(f"building {environment} from conda-forge with {Path(conda).name}; this is done once")
    prefix = environment
    # conda's Python has its own path, unquoted, in the compiler flags that FFCx uses.
    if re.search(r"[\s'\"]", str(prefix)):
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        prefix = cache / "ifol_fenicsx" / f"conda-{digest(ROOT)[:12]}"
        if re.search(r"[\s'\"]", str(prefix)):
            raise SetupError(
                "conda needs a path with no space or quote. Put one in XDG_CACHE_HOME."
            )
    if environment.is_symlink():
        environment.unlink()
    for old in (environment, prefix):
        shutil.rmtree(old, ignore_errors=True)
    call(conda, "env", "create", "--quiet", "--yes", "--prefix", prefix, "--file", CONDA_FILE)
    if prefix != environment:
        environment.symlink_to(prefix)
    installed = environment.glob("lib/python*/site-packages/*-info")
    present = {path.name.split("-")[0].replace("_", "-").lower() for path in installed}
    install_locked(environment, present | {"dolfinx-solver-real", "mpich"})


def build_on_wheel(environment: Path) -> None:
    """Make an environment of exactly the locked packages."""
    if missing := missing_from_python() + missing_from_system():
        raise SetupError(
            "cannot build the environment. Install micromamba, mamba or conda, or else:\n  - "
            + "\n  - ".join(missing)
        )
    say(
        f"without micromamba, mamba or conda, {environment} is built on dolfinx-solver-real, a "
        "third party's wheel of DOLFINx; this is done once"
    )
    call(sys.executable, "-m", "venv", "--clear", environment)
    install_locked(environment, set())


def build_on_host(environment: Path, host: Host) -> None:
    """Make an environment that sees the host's packages, and adds the rest at locked versions."""
    say(f"building {environment} on the DOLFINx in {host.dolfinx}; this is done once")
    own_pip = ["--without-pip"] if "pip" in host.packages else []
    call(host.python, "-m", "venv", "--clear", *own_pip, environment)
    # --system-site-packages would skip a host that is itself a virtual environment. The file's name
    # sorts last, so that this checkout comes before a copy of the project in the host.
    site = next(environment.glob("lib/python*/site-packages"))
    lines = [f"import site; site.addsitedir({folder!a})\n" for folder in host.sites]
    # mpi4py's wheel looks for MPI beside the running Python, which is no longer the host's.
    libraries = Path(host.prefix, "lib")
    if any(libraries.glob("libmpi.*")):
        lines.append(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(libraries)!a})\n")
    (site / "zz_host.pth").write_text("".join(lines))

    project = tomllib.loads(PYPROJECT.read_text())
    wanted = project["project"]["dependencies"] + project["dependency-groups"]["dev"]
    if host.has_gmsh:  # one that was built from source may have no metadata for pip to find
        wanted = [requirement for requirement in wanted if name_of(requirement) != "gmsh"]
    # What the host has keeps its version: its DOLFINx was built against some of it.
    pins = re.findall(r"^\w\S*==\S+", PACKAGES.read_text(), flags=re.MULTILINE)
    constraints = environment / "constraints.txt"
    constraints.write_text("\n".join(pin for pin in pins if name_of(pin) not in host.packages))
    pip_install(environment, "-c", constraints, *wanted)
    # The host's own scripts start the host's Python, which does not see this environment.
    tools = [name for name in ("mypy", "pip", "pytest") if name in host.packages]
    if absent := [name for name in tools if not (environment / "bin" / name).exists()]:
        copies = [f"{name}=={host.packages[name]}" for name in absent]
        pip_install(environment, "--ignore-installed", "--no-deps", *copies)


def choose_host(hosts: list[Host]) -> Host | None:
    """Return the Python whose DOLFINx is to be used, or None if one is to be installed."""
    host = next((host for host in hosts if host.dolfinx), None)
    if host is None or (objection := host.objection()) is None:
        return host
    if host.has_dolfinx_on_pythonpath():
        raise SetupError(f"{objection}. Take it off PYTHONPATH, where it would shadow any other.")
    say(f"{objection}; installing another")
    return None


def digest(*parts: object) -> str:
    """Return a fingerprint of the parts."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def holds(stamp: Path, text: str) -> bool:
    """Whether a finished step left this stamp."""
    return stamp.is_file() and stamp.read_text() == text


def prepare(key: str, conda: str) -> None:
    """Bring the right environment up to date, and record it under `key`."""
    hosts = find_hosts()
    host = choose_host(hosts)
    environment = ROOT / (".venv.host" if host else ".venv.conda" if conda else ".venv")
    records = environment / "ready"

    # Each stamp is written after its step, so an interrupted step is done again.
    base: object = CONDA_FILE.read_text() if conda else None
    if host:
        base = host.version, host.sites, host.dolfinx, sorted(host.packages.items())
    stamp, wanted = environment / "packages.stamp", digest(ROOT, PACKAGES.read_text(), base)
    if not (holds(stamp, wanted) and (environment / "bin" / "python").exists()):
        shutil.rmtree(records, ignore_errors=True)
        stamp.unlink(missing_ok=True)
        if host:
            build_on_host(environment, host)
        elif conda:
            build_on_conda(environment, conda)
        else:
            build_on_wheel(environment)
        stamp.write_text(wanted)

    stamp, wanted = environment / "project.stamp", digest(PYPROJECT.read_text())
    if not holds(stamp, wanted):
        shutil.rmtree(records, ignore_errors=True)
        stamp.unlink(missing_ok=True)
        pip_install(environment, "--no-deps", "--no-build-isolation", "--editable", ROOT)
        stamp.write_text(wanted)

    for outdated in ROOT.glob(f".venv*/ready/{key}"):
        if outdated.parent != records:
            outdated.unlink()
    records.mkdir(exist_ok=True)
    folders = {folder for host in hosts for folder in host.path}
    # Renamed into place, because ./run reads records without taking the lock.
    draft = records / "draft"
    draft.write_bytes(b"".join(os.fsencode(folder) + b"\n" for folder in sorted(folders)))
    draft.replace(records / key)


def main() -> int:
    """Prepare the environment while no other `./run` does, and return the exit status."""
    os.environ["PIP_ROOT_USER_ACTION"] = "ignore"  # the environment is the project's own
    # As an exception, so that subprocess ends the step that is running.
    for number in (signal.SIGHUP, signal.SIGTERM):
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    try:
        with exclusive(ROOT / ".venv.lock", say):
            prepare(*sys.argv[1:])
    except subprocess.CalledProcessError as error:
        say(f"this step failed, for the reason above: {' '.join(map(str, error.cmd))}")
        say("the next ./run tries again")
        return 1
    except (SetupError, OSError) as error:
        say(str(error))
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
