"""What a training run achieved."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Progress:
    """A moment of a training run.

    Attributes:
        steps: The steps so far.
        seconds: The wall time so far.
        errors: For each learned answer, its mean relative error in the worst field, on samples
            that training does not learn from.
    """

    steps: int
    seconds: float
    errors: dict[str, float] = field(hash=False)


@dataclass(frozen=True)
class Report:
    """The end of a training run, and its check on samples that it had not seen.

    An error is relative to its field less that field's constant offset, so that a temperature has
    the same error in kelvin as in degrees Celsius. A history's error is that of its worst step.

    Attributes:
        steps: The steps of the run.
        seconds: The wall time, over all parts of a resumed run.
        parameters: The number of trained numbers in the networks.
        dropped: The samples left out because their gradient was not finite.
        restarts: How often the run diverged and went back to its last good state.
        samples: The number of samples in the check; 0 in the checkpoint of an unfinished run.
        error: The mean relative error of `predict` on them, in the worst field, or None.
        trivial_error: The same for the better of the lift and the mean solution.
        errors: For each answer, the mean relative error in each field. The answers are "mean
            solution", "draft", "predict", "solve" and "rollout"; and for `predict(project=False)`,
            "latent steps" with a basis and "network" with a neural field.
        times: The seconds that each answer takes for a sample of a batch, and those of "PETSc",
            which is the reference with its default solver at a tolerance of 1e-8. That is NaN
            where there was no time for it, and the check was against verified solves instead.
        route: How `predict` answers here, in words.
        solutions: The number of finite element solutions that training learned from.
        worst: For each answer, the error of the worst sample in its worst field.
        outputs: For each answer, the mean relative error in each of the problem's outputs.
        history: How the errors fell as training went.
        unseen: False if there were too few samples to hold some out, so that the check was on
            those of training.
        notes: What else the reader should know, such as that the mesh is not that of the check.
    """

    steps: int
    seconds: float
    parameters: int
    dropped: int = 0
    restarts: int = 0
    samples: int = 0
    error: float | None = None
    trivial_error: float | None = None
    errors: dict[str, list[float]] = field(default_factory=dict, hash=False)
    times: dict[str, float] = field(default_factory=dict, compare=False)
    route: str = ""
    solutions: int = 0
    worst: dict[str, float] = field(default_factory=dict, hash=False)
    outputs: dict[str, dict[str, float]] = field(default_factory=dict, hash=False)
    history: list[Progress] = field(default_factory=list, hash=False)
    unseen: bool = True
    notes: list[str] = field(default_factory=list, hash=False)

    @property
    def summary(self) -> str:
        """The report without its table."""
        text = f"Trained for {self.steps:,} steps in {self.seconds:.0f} s."
        if self.dropped:
            text += f" {self.dropped:,} samples were dropped, as their gradient was not finite."
        if self.error is None or self.trivial_error is None:
            return text
        kind = "unseen" if self.unseen else "training"
        samples = "sample" if self.samples == 1 else "samples"
        return (
            f"{text} Mean relative error on {self.samples} {kind} {samples}: "
            f"{percent(self.error)} (the trivial answer: {percent(self.trivial_error)})."
        )

    def __str__(self) -> str:
        lines = [self.summary]
        if self.errors:
            lines += self._table()
        if self.route:
            lines.append(f"predict takes {self.route}.")
        if self.solutions:
            lines.append(f"Training learned from {self.solutions:,} solutions.")
        return "\n".join([*lines, *self.notes])

    def _table(self) -> list[str]:
        count = len(self.errors["predict"])
        outputs = list(self.outputs.get("predict", ()))
        fields = [f"field {i}" for i in range(count)] if count > 1 else ["mean error"]
        rows = [["", *fields, "worst sample", *outputs, "ms a sample"]]
        for name in *self.errors, "PETSc":
            errors = [*self.errors.get(name, [None] * count), self.worst.get(name)]
            errors += [self.outputs.get(name, {}).get(output) for output in outputs]
            seconds = self.times.get(name, float("nan"))
            time = f"{1e3 * seconds:.3g}" if seconds >= 0 else ""
            cells = ["" if error is None else percent(error) for error in errors]
            if any([*cells, time]):
                rows.append([name, *cells, time])
        widths = [max(len(row[i]) for row in rows) + 3 for i in range(1, len(rows[0]))]
        return [
            f"  {name:14}" + "".join(map(str.rjust, cells, widths)).rstrip()
            for name, *cells in rows
        ]


def percent(error: float) -> str:
    """Write a relative error with three digits."""
    return f"{100 * error:.3g}%"
