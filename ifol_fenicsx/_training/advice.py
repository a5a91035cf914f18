"""What to tell a user whose training did not give what it should."""

from collections.abc import Iterator

from ifol_fenicsx._operator.archive import Archive
from ifol_fenicsx._operator.report import percent
from ifol_fenicsx._problem.discrete import DiscreteProblem

# The errors above which the user is told: of a prediction and of its worst sample, and of a guess.
_POOR_PREDICTION, _POOR_SAMPLE, _POOR_GUESS = 5e-3, 2e-2, 0.05
# Below this nobody cares that the trivial answer is as good.
_TINY = 1e-5
# So many solutions, and so many steps, teach a model something if the problem allows it.
_MANY_SOLUTIONS, _MANY_STEPS = 500, 200
# With fewer solutions than this, or fewer samples in the check, the errors may be luck.
_FEW_SOLUTIONS, _FEW_CHECKED = 20, 3
_SAFE = "op.predict and op.solve correct it"


def warnings_for(
    stored: Archive, problem: DiscreteProblem, own_choices: bool, given: bool
) -> Iterator[str]:
    """Yield a warning for each answer that is poor or rests on little, with a cause and a remedy.

    Args:
        stored: The operator, with its report.
        problem: Its problem.
        own_choices: Whether the user gave a network or an optimiser.
        given: Whether the user chose the training samples, or the problem has no inputs.
    """
    report = stored.report
    errors = {name: max(fields) for name, fields in report.errors.items()}
    assert report.error is not None and report.trivial_error is not None
    if report.error > _POOR_PREDICTION or report.worst["predict"] > _POOR_SAMPLE:
        yield (
            f"op.predict is {percent(report.error)} wrong on average, and "
            f"{percent(report.worst['predict'])} at worst. {_why_predict(stored, problem)}"
        )
    if "draft" in errors and errors["draft"] > _POOR_GUESS:
        latent = errors.get("latent steps", 0.0)
        also = f", and latent steps {percent(latent)}" if latent > _POOR_GUESS else ""
        yield (
            f"The draft is {percent(errors['draft'])} wrong{also}; the trivial answer is "
            f"{percent(report.trivial_error)} wrong. {_why_draft(stored)} {_SAFE}."
        )
    elif "draft" in errors and not given and report.solutions < _FEW_SOLUTIONS:
        yield (
            f"There was time for only {report.solutions} solutions, so the draft and the latent "
            f"steps may be worse than the check shows. Train for longer; {_SAFE}."
        )
    elif "draft" in errors and not given and report.samples < _FEW_CHECKED:
        yield f"The check rests on only {report.samples} samples. Train for longer, or give more."
    if "network" in errors:
        error, cause = errors["network"], _why_network(stored, own_choices)
        if error >= max(report.trivial_error, _TINY):
            yield (
                f"The network did not beat the trivial answer: its error is {percent(error)}, "
                f"against {percent(report.trivial_error)}. {cause}; {_SAFE}."
            )
        elif error > _POOR_GUESS:
            yield f"The network is {percent(error)} wrong. {cause}; {_SAFE}."


def _why_predict(stored: Archive, problem: DiscreteProblem) -> str:
    if stored.report.worst["predict"] == float("inf"):
        return "Some samples were not solved. op.solve says which, and why."
    if stored.strategy.latent or stored.strategy.last_step or problem.weak.linear:
        return "It was accurate on other samples, so train for longer, or give predict an rtol."
    return (
        "The corrector converged, so this nonlinear problem has several solutions for some inputs. "
        "The guess= of op.solve picks one."
    )


def _why_draft(stored: Archive) -> str:
    report = stored.report
    if report.steps < _MANY_STEPS:
        return f"{report.steps} steps and {report.solutions} solutions are few. Train for longer;"
    if report.solutions < _MANY_SOLUTIONS:
        return (
            f"There were only {report.solutions} solutions. Train for longer, or on more samples;"
        )
    return (
        f"The solution is too sensitive to these inputs to be learned from {report.solutions:,} "
        "examples. Train for longer, or on a narrower distribution;"
    )


def _why_network(stored: Archive, own_choices: bool) -> str:
    report = stored.report
    if report.dropped > report.steps * stored.recipe.batch_size / 5:
        return "The residual is often NaN. Narrow the inputs' range, or the boundary values"
    if report.restarts:
        return "Training diverged. Pass an optimizer= with a lower learning rate"
    if report.steps < _MANY_STEPS:
        return f"{report.steps} steps are too few. Train for longer, or on a coarser mesh"
    if own_choices:
        return "The likely cause is the network or the optimiser given. Try the defaults"
    return (
        "It learns by following the residual downhill, which fails for waves, strong advection and "
        "very stiff systems. Try the default preset"
    )
