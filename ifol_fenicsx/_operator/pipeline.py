"""Which method answers a call. `choose` decides that, and nothing else does.

Every answer is a learned guess, and then as much correction as its accuracy needs:

    draft      one pass of a perceptron, decoded by the basis
    latent     the draft, then steps on the residual in the basis (iFOL)
    network    steps on the residual in a neural field (iFOL as published)

`guesses.py` has what a guess must offer, and `answers.py` runs a pipeline. The corrector is the
same on every device: `Corrector` runs the engine on the host, or PETSc where the engine cannot run.
"""

from dataclasses import dataclass
from typing import Literal

from ifol_fenicsx._solvers.convergence import StoppingRule

type Call = Literal["draft", "steps", "predict", "rollout", "solve"]
"""`op.draft`, `op.predict(project=False)`, and the methods of the other names."""

DOUBT = 3e-3
"""A latent answer whose estimated error is above this goes on to the corrector."""

HISTORY_DOUBT = 1e-2
"""So does a latent history whose worst step's is above this."""

_DOUBTFUL_RTOL = 1e-4
# With x64 the corrector goes this far, so that finite differences agree with derivatives.
_FLOAT64_RTOL = 1e-8
_WORDS = {
    "draft": "the draft",
    "latent": "latent steps from the draft",
    "network": "the neural field's latent steps",
}


@dataclass(frozen=True)
class Strategy:
    """What training has measured. The defaults need no measurement.

    Attributes:
        start: The guess from which the corrector is quickest, or None for its own.
        rtol: The accuracy of a prediction that the corrector verifies.
        last_step: If not None, a prediction is accurate after a Newton step of this relative size.
        latent: Whether latent steps are accurate enough for `predict`, and quicker than the rest.
        latent_history: Whether they are so for `rollout`.
    """

    start: str | None = None
    rtol: float = 1e-3
    last_step: float | None = None
    latent: bool = False
    latent_history: bool = False


@dataclass(frozen=True)
class Setting:
    """What an operator has where it is now.

    Attributes:
        guesses: The guesses that it can make.
        exact: Whether its equations are those of training, on the same mesh.
        large: Whether the mesh is so large, or split, that a solve is dear.
        float64: Whether JAX's x64 setting is on.
    """

    guesses: frozenset[str]
    exact: bool
    large: bool
    float64: bool


@dataclass(frozen=True)
class Pipeline:
    """A way to an answer.

    Attributes:
        guess: The learned guess, or None where the corrector is quicker from its own.
        corrects: The samples that go on to the corrector.
        rule: When that stops.
    """

    guess: str | None
    corrects: Literal["none", "doubtful", "all"] = "none"
    rule: StoppingRule = StoppingRule(None)  # noqa: RUF009  (it is a tuple)

    def describe(self, corrector: str) -> str:
        """Say it in words, given the corrector's name."""
        guess = _WORDS.get(self.guess or "", self.guess)
        if self.corrects == "none":
            return str(guess)
        if self.corrects == "doubtful":
            return f"{guess}; a sample in doubt goes on to {corrector}"
        start = "" if self.guess is None else f" from {guess}"
        if self.rule.last_step is None:
            return f"Newton steps in {corrector}{start}, to {self.rule.rtol:g}"
        return f"Newton steps in {corrector}{start}, until one is under {self.rule.last_step:.2%}"


def choose(call: Call, strategy: Strategy, setting: Setting, rtol: float | None = None) -> Pipeline:
    """Return the pipeline of a call. With the user's `rtol`, every sample is solved to that."""
    if call == "draft":
        return Pipeline("draft")
    if call == "steps":
        return Pipeline("network" if "network" in setting.guesses else "latent")

    start = _start(strategy, setting)
    if call == "rollout":
        # A time step starts from the one before.
        start = None
    if rtol is not None:
        # A neural field costs more than it saves where solves are cheap.
        wasteful = start == "network" and not setting.large
        return Pipeline(None if wasteful else start, "all", StoppingRule(rtol))

    # Training's measurements hold for its own equations only. And where solves are cheap, x64 buys
    # a solution's accuracy, as float64 would show nothing but the basis's error.
    measured = strategy.latent_history if call == "rollout" else strategy.latent
    if measured and setting.exact and (setting.large or not setting.float64):
        rule = StoppingRule(min(strategy.rtol, _DOUBTFUL_RTOL), centred=True)
        return Pipeline("latent", "doubtful", rule)
    if setting.float64:
        return Pipeline(start, "all", StoppingRule(_FLOAT64_RTOL))
    last_step = None if call == "rollout" else strategy.last_step
    return Pipeline(start, "all", StoppingRule(strategy.rtol, last_step, centred=True))


def _start(strategy: Strategy, setting: Setting) -> str | None:
    """Return the corrector's first guess. On a large mesh any learned one pays."""
    wanted = [strategy.start, "draft", "network"] if setting.large else [strategy.start]
    return next((guess for guess in wanted if guess in setting.guesses), None)
