"""Parts of the default recipe, each with and without, on a process that it was not made for.

python -m experiments.ablation
"""

import jax
import numpy as np
import pytest
from absl import app

import efdm_jax
from experiments import structure
from experiments.runner import chosen, machine, record

# The function that fits the part, what it gives where it finds nothing, the process, the config and the steps.
CASES = {
    "invariants": ("fit_invariants", lambda _: np.empty((0, 22)), "momenta", "events:tiny", 2500),
    "components": ("fit_latent_classes", lambda *_: (np.empty((0, 0)), np.empty((0, 3))), "stalls", "events", 2000),
}


def auc(name: str, config: str, steps: int) -> float:
    model = efdm_jax.fit(structure.real_sets(name)[0], config=config, steps=steps)
    return structure.judged(name, model.sample(jax.random.key(0), structure.JUDGED).to_list()).auc


def main(_: list[str]) -> None:
    for case in chosen(CASES):
        function, nothing, *training = CASES[case]
        result = {"machine": machine(), "with": auc(*training)}
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(f"efdm_jax.fitting.reference.{function}", nothing)
            record("ablation", case, result | {"without": auc(*training)})


if __name__ == "__main__":
    app.run(main)
