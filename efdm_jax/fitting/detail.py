"""Fine density, such as roads and coasts: each component of the pooled mixture is split into parts."""

import numpy as np
from scipy.special import logsumexp

from efdm_jax.diffusion.reference import NEAREST_COMPONENTS, Reference

Mixture = tuple[np.ndarray, np.ndarray, np.ndarray]  # weights, means, variances

_PARTS = 32
_MOST_POINTS, _MOST_HELD_OUT = 50_000, 5000
_POINTS_PER_PART = (96, 24, 8)
_SMOOTHING = [(widen, share) for widen in (1.0, 1.5, 2.5) for share in (0.03, 0.1, 0.3)]
_WORTHWHILE_NATS = 0.02  # over a mixture that has seen the held-out points
_MOST_MEDIANS = 3  # the points that one set may give, so that a few huge ones do not draw the map
_ROUNDS = 10


def fit_detail(
    rng: np.random.Generator, sets: list[np.ndarray], mixture: Mixture, least_variance: float
) -> tuple[Mixture, np.ndarray] | None:
    """The mixture, made compact, and (components, parts, 1 + 2 dim): each part's weight, mean and variances.

    Whole sets are held out to choose how fine and how smooth the parts are, so that one set's cluster does not pass
    for a feature of the map. If they gain too little, the result is None.
    """
    most = max(int(_MOST_MEDIANS * np.median([len(points) for points in sets if len(points)])), 8)
    sets, fifth = [rng.permutation(sets[row])[:most] for row in rng.permutation(len(sets))], max(len(sets) // 5, 1)
    held_out, rest = _pool(rng, sets[:fifth], _MOST_HELD_OUT), _pool(rng, sets[fifth:], _MOST_POINTS)
    if min(len(held_out), len(rest)) < _POINTS_PER_PART[0]:
        return None
    compact, owner = _compact(rest, mixture, least_variance)
    scores: dict[tuple[int, float, float], float] = {}
    for each in _POINTS_PER_PART:
        parts = _parts(rng, rest, owner, compact, each, least_variance)
        scores |= {(each, *how): _score(held_out, compact, _smooth(compact, parts, *how)) for how in _SMOOTHING}
    each, widen, share = max(scores, key=scores.__getitem__)
    if scores[each, widen, share] < logsumexp(_logits(held_out, *mixture), axis=1).mean() + _WORTHWHILE_NATS:
        return None
    compact, owner = _compact(points := _pool(rng, sets, _MOST_POINTS), mixture, least_variance)
    return compact, _smooth(compact, _parts(rng, points, owner, compact, each, least_variance), widen, share)


def pooled_log_density(reference: Reference, points: np.ndarray) -> np.ndarray:
    """Less its constant."""
    mixture, dim = (reference.weights, reference.means, reference.variances), points.shape[1]
    if len(reference.parts):
        parts = reference.parts[reference.parts[..., 0] > 0]
        mixture = parts[:, 0], parts[:, 1 : 1 + dim], parts[:, 1 + dim :]
    return logsumexp(_logits(points, *map(np.asarray, mixture)), axis=1)


def _pool(rng: np.random.Generator, sets: list[np.ndarray], most: int) -> np.ndarray:
    return rng.permutation(np.concatenate(sets))[:most].astype(np.float32)


def _logits(points: np.ndarray, weights: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """(points, components). The mixture may be each point's own."""
    logits = np.log(weights + 1e-30) - 0.5 * np.log(variances).sum(axis=-1)
    for axis, values in enumerate(points.T):
        logits = logits - (values[:, None] - means[..., axis]) ** 2 * (0.5 / variances[..., axis])
    return logits


def _compact(points: np.ndarray, mixture: Mixture, least_variance: float) -> tuple[Mixture, np.ndarray]:
    """Each point goes to one component, which takes the moments of its points. So it matches its parts from afar."""
    owner = np.unique(_logits(points, *mixture).argmax(axis=1), return_inverse=True)[1]
    groups = [points[owner == one] for one in range(owner.max() + 1)]
    variances = np.stack([group.var(axis=0) + mixture[2].mean(axis=0) / len(group) ** 2 for group in groups])
    means = np.stack([group.mean(axis=0) for group in groups])
    return (np.bincount(owner) / len(owner), means, variances + least_variance), owner


def _parts(
    rng: np.random.Generator, points: np.ndarray, owner: np.ndarray, mixture: Mixture, each: int, least_variance: float
) -> np.ndarray:
    """A few rounds of EM within each component. Unused parts have no weight, and the first is left for smoothing."""
    table = np.repeat(np.column_stack([0 * mixture[0], *mixture[1:]])[:, None], _PARTS, axis=1)
    for at, (weight, _, variance) in enumerate(zip(*mixture, strict=True)):
        own = points[owner == at].astype(float)
        count = int(np.clip(len(own) // each, 1, _PARTS - 1))
        prior = variance / count ** (2 / own.shape[1])
        mass, means, variances = np.ones(count), rng.choice(own, count, replace=False), np.tile(prior / 4, (count, 1))
        for _ in range(_ROUNDS):
            logits = _logits(own, mass, means, variances)
            share = np.exp(logits - logits.max(axis=1, keepdims=True))
            share /= share.sum(axis=1, keepdims=True)
            mass = share.sum(axis=0) + 1e-9
            means = share.T @ own / mass[:, None]
            scatter = (share.T @ own**2 - mass[:, None] * means**2).clip(0)
            variances = (scatter + prior / 4) / (mass[:, None] + 0.25) + least_variance
        table[at, 1 : count + 1] = np.column_stack([weight * mass / mass.sum(), means, variances])
    return table


def _smooth(mixture: Mixture, parts: np.ndarray, widen: float, share: float) -> np.ndarray:
    """The parts are widened, and give a share of their weight back to the whole component."""
    dim = mixture[1].shape[1]
    parts = parts * np.concatenate([[1 - share], np.ones(dim), np.full(dim, widen)])
    parts[:, 0] = np.column_stack([share * mixture[0], *mixture[1:]])
    return parts


def _score(points: np.ndarray, mixture: Mixture, parts: np.ndarray) -> float:
    """The mean log-density, with parts in the place of the nearest components as in `reference.detail`."""
    logits, dim = _logits(points, *mixture), points.shape[1]
    for nearest in np.argsort(-logits, axis=1)[:, :NEAREST_COMPONENTS].T:
        own = parts[nearest]
        fine = _logits(points, own[..., 0], own[..., 1 : 1 + dim], own[..., 1 + dim :])
        logits[np.arange(len(points)), nearest] = logsumexp(fine, axis=1)
    return float(logsumexp(logits, axis=1).mean())
