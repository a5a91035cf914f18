"""What an operator file holds, and how it becomes an operator's parts again."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ifol_fenicsx._networks.field.model import Model, Weights
from ifol_fenicsx._networks.field.scales import Scales
from ifol_fenicsx._networks.recipe import Recipe
from ifol_fenicsx._operator import container, draft_file, migration
from ifol_fenicsx._operator.pipeline import Strategy
from ifol_fenicsx._operator.predictor import Learned
from ifol_fenicsx._operator.report import Progress, Report
from ifol_fenicsx._placement.draft import Draft
from ifol_fenicsx._problem.fingerprint.record import Fingerprint
from ifol_fenicsx._runtime.collective import together

type PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Archive:
    """An operator without its mesh.

    Attributes:
        learned: The neural field, if there is one.
        network: The class of the user's own network, which is needed to load; None for ours.
        draft: The basis model, if there is one.
        partial: Whether each rank has its own part of that, as after training on a split mesh.
        run: In a checkpoint, the counters of the training run; otherwise None.
        run_arrays: In a checkpoint, the run's arrays.
    """

    recipe: Recipe
    learned: Learned | None
    signature: Fingerprint
    report: Report
    network: str | None
    draft: Draft | None = None
    strategy: Strategy = field(default_factory=Strategy)
    partial: bool = False
    run: dict[str, Any] | None = None
    run_arrays: dict[str, np.ndarray] = field(default_factory=dict)


def write(path: PathLike, archive: Archive, comm: Any) -> None:
    """Write an archive, from the first rank. Collective."""
    if archive.partial:
        parts = comm.gather(archive.draft)
        archive = replace(archive, draft=parts and Draft.joined(parts))
    learned, (draft, arrays) = archive.learned, draft_file.pack(archive.draft)
    header = {
        "written_by": _release(),
        "recipe": asdict(archive.recipe),
        "network": archive.network,
        "scales": learned and _renamed(asdict(learned.scales), "equation_scales", "weights"),
        "draft": draft,
        "strategy": asdict(archive.strategy),
        "purpose": archive.signature,
        "report": asdict(archive.report),
        "run": archive.run,
    }
    if learned is not None:
        arrays |= flatten("weights", learned.weights) | flatten("buffers", learned.model.buffers)
    with together(comm):
        if comm.rank == 0 and jax.process_index() == 0:
            container.write(Path(path), header, arrays | archive.run_arrays)


def read(path: PathLike, network: Any, comm: Any) -> Archive:
    """Read an archive. No code in the file is run. Collective."""
    path = Path(path)
    with together(comm):
        header, arrays = container.read(path)
        with _malformed(path):
            header = migration.upgraded(header)
            own, recipe = header["network"], Recipe(**header["recipe"])
            scales = header["scales"] and Scales(
                **_renamed(header["scales"], "weights", "equation_scales")
            )
            draft, strategy = (
                draft_file.unpack(header["draft"], arrays),
                Strategy(**header["strategy"]),
            )
            history = [Progress(**each) for each in header["report"].get("history", ())]
            report = Report(**header["report"] | {"history": history})
            signature, run = header["purpose"], header["run"]
        if own is not None and network is None:
            raise ValueError(
                f"{path} was trained with a network of the class {own}, and holds no code. Make "
                "that network again, and pass it to ifol.load as network=."
            )
        learned = _learned(path, recipe, network, scales, arrays) if scales else None
    run_arrays = {name: array for name, array in arrays.items() if name.startswith("run/")}
    return Archive(recipe, learned, signature, report, own, draft, strategy, False, run, run_arrays)


def _learned(path: Path, recipe: Recipe, network: Any, scales: Scales, arrays: Any) -> Learned:
    def build() -> tuple[Model, Weights]:
        with jax.core.eval_context():
            module = recipe.network(0) if network is None else network
            model, weights = Model.create(recipe, module, len(scales.sizes), 0)
            try:
                buffers = unflatten("buffers", model.buffers, arrays)
                return replace(model, buffers=buffers), unflatten("weights", weights, arrays)
            except ValueError as error:
                raise ValueError(
                    f"{path} does not fit this network: {error}. Pass the one that it was trained "
                    "with."
                ) from None

    learned = Learned(build, scales)
    if network is not None:
        learned.model  # noqa: B018  (a user's network that does not fit is refused now)
    return learned


def flatten(prefix: str, tree: Any) -> dict[str, np.ndarray]:
    """Name the arrays of a tree by their paths in it."""
    named = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        array = jax.random.key_data(leaf) if _is_key(leaf) else leaf
        name = jax.tree_util.keystr(path, simple=True, separator="/").removesuffix("/value")
        named[f"{prefix}/{name}"] = np.asarray(array)
    return named


def unflatten[T](prefix: str, like: T, arrays: dict[str, np.ndarray]) -> T:
    """Fill a tree with the arrays of its names."""
    wanted = flatten(prefix, like)
    for name in sorted({*wanted, *(name for name in arrays if name.startswith(f"{prefix}/"))}):
        theirs, ours = (
            each[name].shape if name in each else "nothing" for each in (arrays, wanted)
        )
        if theirs != ours:
            raise ValueError(f"for {name} it holds {theirs}, where {ours} is expected")
    leaves, structure = jax.tree.flatten(like)
    found = [
        jax.random.wrap_key_data(jax.device_put(arrays[name]), impl=jax.random.key_impl(leaf))
        if _is_key(leaf)
        else arrays[name]
        for name, leaf in zip(wanted, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, found)


def _renamed(record: dict[str, Any], old: str, new: str) -> dict[str, Any]:
    """Map between a field's name in the code and its key in files, which never changes."""
    return {new if key == old else key: value for key, value in record.items()}


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


@contextmanager
def _malformed(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        raise container.refusal(path, f"its header is malformed ({error})") from None


def _release() -> str:
    try:
        return f"ifol_fenicsx {version('ifol-fenicsx')}"
    except PackageNotFoundError:
        return "ifol_fenicsx"
