"""Sites that open and close together: the training sets fall into classes, each with its own weights for the sites."""

import numpy as np
from scipy.special import logsumexp, softmax

_CHOICES = (2, 4, 8, 16, 32, 64)
_SETS_PER_CLASS, _MOST_SETS = 8, 3000
_PRIOR_POINTS = 2.0  # spread over a latent class as the pooled weights are, so that no site is ruled out
_WORTHWHILE_NATS = 0.01  # for a point
_ROUNDS = 30


def fit_latent_classes(
    rng: np.random.Generator, counts: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From (sets, sites) counts: the (classes, sites) weights, and each class's share, mean and deviation of log size.

    There are as many as predict held-out sets best, or none.
    """
    rows = rng.permutation(np.flatnonzero(counts.any(axis=1)))[:_MOST_SETS]
    counts, sizes = counts[rows].astype(float), np.log1p(sizes[rows])
    held_out, rest = np.split(counts, [len(counts) // 4])
    choices = [1, *(count for count in _CHOICES if count * _SETS_PER_CLASS <= len(counts))]
    scores = (
        [0.0]
        if len(choices) == 1
        else [_log_likelihood(held_out, rest, _members(rng, rest, count)) for count in choices]
    )
    best = next(count for count, score in zip(choices, scores, strict=True) if score >= max(scores) - _WORTHWHILE_NATS)
    if best == 1:
        return np.empty((0, counts.shape[1])), np.empty((0, 3))
    members = _members(rng, counts, best)
    mass = members.sum(axis=0)
    mean = sizes @ members / mass
    variance = (((sizes[:, None] - mean) ** 2 * members).sum(axis=0) + sizes.var() + 1e-4) / (mass + 1)
    return _weights(counts, members), np.column_stack([mass / mass.sum(), mean, np.sqrt(variance)])


def _weights(counts: np.ndarray, members: np.ndarray) -> np.ndarray:
    pooled = counts.sum(axis=0) + 0.5
    totals = members.T @ counts + _PRIOR_POINTS * pooled / pooled.sum()
    return totals / totals.sum(axis=1, keepdims=True)


def _log_likelihood(held_out: np.ndarray, counts: np.ndarray, members: np.ndarray) -> float:
    joint = held_out @ np.log(_weights(counts, members)).T + np.log(members.mean(axis=0))
    return logsumexp(joint, axis=1).sum() / max(held_out.sum(), 1)


def _members(rng: np.random.Generator, counts: np.ndarray, classes: int) -> np.ndarray:
    """(sets, classes) by EM. It goes by which sites are used and not how often, so that a busy day splits no class."""
    used = np.minimum(counts, 1)
    members = np.eye(len(used))[:, rng.choice(len(used), classes, replace=False)] + 1 / len(used)
    for _ in range(_ROUNDS):
        members = softmax(used @ np.log(_weights(used, members)).T + np.log(members.sum(axis=0) + 1e-9), axis=1)
    return members[:, members.sum(axis=0) > 0.5]
