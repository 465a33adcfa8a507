"""The stages between the paper's recipe and the default, as a config file, and the one method that only they need.

Run as a module, this is the `efdm` command with that method added:

python -m experiments.stages train --workdir=RUN --config=experiments/stages.py:loss
"""

import dataclasses
import sys

import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

from efdm_jax import cli
from efdm_jax.configs import settings, synthetic
from efdm_jax.diffusion.reference import presence_log_odds
from efdm_jax.errors import unknown
from efdm_jax.field.process import clean_logit, presence_evidence, scales
from efdm_jax.methods import METHODS
from efdm_jax.methods.efdm import Efdm, SlotEstimate
from efdm_jax.networks.protocol import Params
from efdm_jax.shapes import Array

_DEFAULT = synthetic.get_config()
_JOINT = {field.name: _DEFAULT.method[field.name] for field in dataclasses.fields(Efdm)[2:]} | {"sampler": "multistep"}
# The paper's L, padding, lowest log-SNR (-10.1) and even weights, in the terms of the default recipe.
_PLAIN = {"name": "efdm_plain", "logit": clean_logit(1e-5), "padding": "copy", "low_margin": -0.78}
_PLAIN |= {"taper": 1.0, "hidden_signal": 0.0}


def _defaults(*keys: str) -> dict[str, object]:
    return {key: settings.flatten(_DEFAULT)[key] for key in keys}


# Each stage makes its change to the one before. A key without a dot replaces a whole section.
STAGES: dict[str, tuple[str, dict]] = {
    "paper": ("The paper's recipe", {}),
    "solver": ("32 ODE steps for 1,000 DDPM steps", {"method.sampler": "multistep", "sample.steps": 32}),
    "small": (
        "A smaller transformer",
        {"network.width": 32, "network.hidden": 64, "network.heads": 2, "network.depth": 2},
    ),
    "brief": ("Short training", {}),
    "optimiser": ("Adam for Muon", _defaults("train.optimizer", "train.learning_rate", "train.adam_b2")),
    "loss": (
        "v-prediction and cross-entropy, even in log-SNR",
        {"method": _JOINT | _PLAIN | {"reference_sizes": False}},
    ),
    "noisier": ("Noise down to where the size is hidden", _defaults("method.low_margin")),
    "sizes": ("The reference's law of sizes", {"method.reference_sizes": True}),
    "latent": (
        "The latent network and the reference's density",
        {
            "method": _JOINT | _PLAIN | {"name": "efdm", "low_margin": _DEFAULT.method.low_margin},
            "network": _DEFAULT.network.to_dict(),
            **_defaults("reference.components", "train.validation_sets", "data.snap", "data.slots"),
        },
    ),
    "padding": ("Noise for copies in inactive slots", _defaults("method.padding")),
    "logit": ("L = 40 for 11.5", _defaults("method.logit")),
    "weights": ("Less weight on high noise: the joint diffusion", _defaults("method.taper", "method.hidden_signal")),
    "first": ("The size first, in 10 steps", {"method": _DEFAULT.method.to_dict(), **_defaults("sample.steps")}),
}


def get_config(stage: str = "paper") -> ConfigDict:
    if stage not in STAGES:
        raise unknown("stage", stage, STAGES)
    config = synthetic.get_config("paper")
    # With 400 slots a CPU takes so few steps of full attention that the stages which use it all learn nothing.
    settings.override(config, {"data.keep": 0.25, "data.slots": 100, "train.validation_sets": 512})
    for _, changes in list(STAGES.values())[: list(STAGES).index(stage) + 1]:
        for key, value in changes.items():
            if "." in key:
                settings.override(config, {key: value})
            else:
                config[key] = ConfigDict(value)
    return config


@dataclasses.dataclass(frozen=True)
class PlainEfdm(Efdm):
    """The default recipe's loss and sampler around the paper's transformer."""

    reference_sizes: bool

    def init(self, key: Array) -> Params:
        return self.network.init(key, jnp.zeros((self.summary.slots, self.summary.dim + 1)), jnp.zeros(()))

    def estimate(self, params: Params, state: Array, log_snr: Array) -> SlotEstimate:
        alpha, sigma = scales(log_snr)
        features = state.at[:, -1].divide(jnp.hypot(alpha * self.logit, sigma))
        output = self.network.apply(params, features, 10 * log_snr)
        log_odds, score = presence_evidence(state[:, -1], alpha, sigma, self.logit), output[:, -1]
        if self.reference_sizes:
            log_odds += presence_log_odds(self.summary.reference, log_odds)
            score *= self.score_scale / jnp.sqrt(1 + jnp.sum(jax.nn.sigmoid(log_odds) * jax.nn.sigmoid(-log_odds)))
        return SlotEstimate(alpha * state[:, :-1] - sigma * output[:, :-1], log_odds + score, jnp.ones_like(score))


if __name__ == "__main__":
    METHODS["efdm_plain"] = PlainEfdm
    sys.exit(cli.main())
