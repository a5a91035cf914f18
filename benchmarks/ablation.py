"""From the paper's method to our iFOL network, one change at a time, on hyperelasticity.

Also the paper's sweep of the number of training samples, and training on several meshes.
"""

import warnings
from dataclasses import replace
from typing import Any

import harness

import ifol_fenicsx as ifol
from ifol_fenicsx._networks.recipe import PRESETS

# Each stage keeps the changes before it.
STAGES: dict[str, dict[str, Any]] = {
    "the paper's preset": {},
    "fresh samples, batches of 4, rate 1e-4": {
        "samples": None,
        "batch_size": 4,
        "rate": 1e-4,
        "final_rate": 0.0,
    },
    "lift, mask, scales, step from curvature": {"lift": True, "latent_rate": None},
    "our network, one latent step, rate 1e-3": {
        "latent_size": None,
        "depth": 3,
        "frequency": 10.0,
        "latent_steps": 1,
        "rate": 1e-3,
    },
    "SOAP": {"soap": True, "rate": PRESETS["ifol"].rate},
}

if __name__ == "__main__":
    options = harness.arguments(__doc__, minutes=1 / 3, samples=30)
    warnings.filterwarnings("ignore", "The operator did not beat|Setting up")
    problem, finer = (harness.build("hyperelasticity", f"square:{n}") for n in (41, 81))
    x, y = problem.sample(options.samples, options.seed + 1), finer.sample(8, options.seed + 1)
    exact, exact_finer = ifol.solve(problem, x).u, ifol.solve(finer, y).u

    def train(name: str, problems: Any = problem, **settings: Any) -> ifol.Operator:
        """Train for the time that each row gets, after a run that only compiles."""
        settings = {"preset": harness.NETWORK} | settings
        if not (options.reuse and (harness.RESULTS / f"{name}.ifol").exists()):
            ifol.train(problems, minutes=1e-3, progress=False, **settings)
        return harness.train(problems, name, options.minutes, seed=options.seed, **settings)

    def row(operator: ifol.Operator) -> list[Any]:
        """Return an operator's steps and errors."""
        u = operator.predict(x, project=False)
        return [operator.report.steps, *harness.absolute(u, exact)]

    trivial = ["", *harness.absolute(exact.mean(axis=0), exact)]
    rows, recipe = {"mean solution": trivial}, PRESETS["paper"]
    for number, (label, changes) in enumerate(STAGES.items()):
        recipe = replace(recipe, **changes)
        rows[label] = row(operator := train(f"ablation-{number}", preset=recipe))
    default = operator
    rows["the last with no latent step"] = row(train("ablation-fixed", latent_steps=0))
    harness.table(f"Ablation, {60 * options.minutes:.0f} s each", ["steps", "MAE", "max"], rows)

    operators = {f"{n} samples": train(f"samples-{n}", samples=n) for n in (4, 32, 256)}
    operators["fresh samples"] = default
    meshes = [problem, *(harness.build("hyperelasticity", f"square:{n}") for n in (21, 57))]
    operators["fresh samples on 21, 41 and 57 nodes a side"] = train("meshes", meshes)
    rows = {"mean solution": [trivial[1], harness.absolute(exact_finer.mean(0), exact_finer)[0]]}
    for label, operator in operators.items():
        moved = harness.absolute(operator.on(finer).predict(y, project=False), exact_finer)[0]
        rows[label] = [row(operator)[1], moved]
    harness.table("Training set, MAE", ["41 x 41", "81 x 81"], rows)
