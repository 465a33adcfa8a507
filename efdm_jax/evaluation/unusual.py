"""A model's likelihood of held-out sets, and how unusual other sets are among those."""

from typing import Any, NamedTuple

import jax
import numpy as np

from efdm_jax.data.dataset import Dataset
from efdm_jax.runs.histories import features_of
from efdm_jax.sampling.batches import BatchSampler
from efdm_jax.sampling.conditions import Conditions
from efdm_jax.sampling.likelihood import DRAWS, Likelihood, has_likelihood, likelihood, poisson_log_prob
from efdm_jax.sets import SetList, sizes_of

_MOST_SETS, _MOST_POINTS, _FEWEST_SETS = 300, 20_000, 30
_LIKE_SIZE, _FEWEST_LIKE = 0.2, 10  # of the held-out sets, those that a set's arrangement is compared with
_DRAWS_FOR_A_MEAN = 8


class Unusual(NamedTuple):
    """Each has a number for each set. The last three are the share of the held-out sets that are less unusual."""

    surprise: np.ndarray  # in nats, beyond that of a usual set
    overall: np.ndarray
    size: np.ndarray
    arrangement: np.ndarray


def _held_out(sampler: BatchSampler, dataset: Dataset, split: str, most: int) -> tuple[SetList, np.ndarray]:
    sets = dataset.thinned(split)
    count = min(len(sets), most, max(int(_MOST_POINTS / (sizes_of(sets).mean() + 1)), _FEWEST_SETS))
    rows = np.linspace(0, len(sets) - 1, count).astype(int)
    return [sets[row] for row in rows], features_of(sampler.run, dataset, split, rows)


def held_out_likelihood(sampler: BatchSampler, dataset: Dataset, most: int) -> dict[str, Any] | None:
    """The mean over test sets, in nats, beside a Poisson fit's; and the standard error of the difference."""
    if not has_likelihood(sampler.run):
        return None
    sets, features = _held_out(sampler, dataset, "test", min(most, _MOST_SETS))
    ours = likelihood(sampler, jax.random.key(0), sets, features, _DRAWS_FOR_A_MEAN).total
    theirs = poisson_log_prob(sampler.run, sets)
    error = np.std(ours - theirs) / np.sqrt(max(len(sets) - 1, 1))
    return {"model": float(ours.mean()), "poisson": float(theirs.mean()), "error": float(error), "sets": len(sets)}


def yardstick(sampler: BatchSampler, dataset: Dataset | None, draws: int = DRAWS) -> Likelihood:
    """That of the validation sets or, where the data is not kept, of the model's own."""
    if dataset is None:
        blocks = list(sampler.placed(jax.random.key(1), _MOST_SETS, sampler.steps, Conditions(sampler.run)))
        sets, features = (
            [one for _, sets in blocks for one in sets],
            np.concatenate([one.features for one, _ in blocks]),
        )
    else:
        sets, features = _held_out(sampler, dataset, "validation", _MOST_SETS)
    return likelihood(sampler, jax.random.key(1), sets, features, draws)


def how_unusual(scored: Likelihood, usual: Likelihood) -> Unusual:
    """A density grows or shrinks with each point, so an arrangement counts per point, among sets of like size."""
    filled = usual.sizes > 0
    sizes, per_point = usual.sizes[filled], usual.of_places[filled] / usual.sizes[filled]
    count = max(int(_LIKE_SIZE * len(sizes)), _FEWEST_LIKE)

    def shortfall(size: int, density: float) -> float:
        if not size or len(sizes) < 2:
            return 0.0
        like = np.argsort(np.abs(np.log(sizes / size)), kind="stable")[:count]
        deviation = np.sqrt(np.mean((per_point[like] - per_point[like].mean()) ** 2 * sizes[like]) / size)
        return (per_point[like].mean() - density / size) / (deviation + 1e-9)

    def parts(sets: Likelihood) -> tuple[np.ndarray, ...]:
        by_size, by_places = np.median(usual.of_size) - sets.of_size, np.array(list(map(shortfall, *sets[::2])))
        return by_size + by_places.clip(0) ** 2 / 2, by_size, by_places

    ours, theirs = parts(scored), parts(usual)
    shares = (np.searchsorted(np.sort(other), own) / len(other) for own, other in zip(ours, theirs, strict=True))
    return Unusual(ours[0], *shares)
