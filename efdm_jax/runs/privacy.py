"""Taking the rows out of what was fitted to them, so that a run without data.npz holds none. See docs/runs.md.

A place that would give a row away is rounded to a grid about as coarse as the gaps between the places around it.
No array changes its shape, so the weights of an older run fit as before.
"""

import dataclasses
import logging
import re
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from efdm_jax.data.dataset import Dataset
from efdm_jax.diffusion.reference import Reference
from efdm_jax.fitting.history import History
from efdm_jax.fitting.reference import MIXTURE_POINTS
from efdm_jax.fitting.rounding import SHARED, round_step, sets_with, to_multiples
from efdm_jax.fitting.space import Space
from efdm_jax.methods.period_prior import COMPONENTS
from efdm_jax.runs.run import Run

log = logging.getLogger(__name__)

_FINEST, _COARSEST = 1 / 64, 1 / 4  # standardised, of a cell
_NEIGHBOURS = 4  # a cell reaches to about so many places, and a Gaussian of fewer rows is too nearly those
MOST_ROWS = 200_000  # that are looked through for places which make up much of a Gaussian
# Rare sites with so few of the points join a common one within so many usual gaps.
_MERGED_SHARE, _MERGED_GAPS = 0.02, 4
ROWS_PER_SET = 3  # taken to share a value, where the data is gone and only shares are known
_FRACTIONS = 500  # of a period


def without_rows(run: Run, dataset: Dataset | None) -> Run:
    """With no `dataset` to say which places many sets share, more is rounded."""
    dim, old, reference = len(run.coords), run.space, run.summary.reference
    rows, owners = (None, None) if dataset is None else (np.concatenate(dataset.train), dataset.owners)
    places, options = None if rows is None else old.standardise(rows[:, :dim]), run.config.data
    count = len(rows) if rows is not None else run.account["points"] * (1 - options.validation - options.test)
    on_sites = len(old.sites) == len(reference.means) and not np.ptp(reference.variances)

    origin = np.where(old.step > 0, np.round(old.origin % np.where(old.step > 0, old.step, 1), 6), 0)
    space = dataclasses.replace(old, origin=origin)
    if len(old.sites):
        weights = np.asarray(reference.weights) if on_sites else np.zeros(len(old.sites))
        space = dataclasses.replace(space, sites=_sites(old, places, owners, weights * count))
    if on_sites:
        reference = reference._replace(means=space.standardise(space.sites).astype(np.float32))  # type: ignore[arg-type]
    else:
        reference = _density(reference, places, owners, count)

    summary, hidden = run.summary._replace(reference=reference), run.hidden
    if summary.typing is not None and summary.typing.quantiles.size:
        quantiles = np.stack([_outward(one, np.ptp(one) / 500) for one in summary.typing.quantiles])
        summary = summary._replace(typing=summary.typing._replace(quantiles=quantiles))
    if hidden and hidden.network:
        probes = _on_grid(hidden.probes, _gaps(hidden.probes, hidden.probes, 2))[0]
        hidden = dataclasses.replace(hidden, probes=probes, network=hidden.network.rounded())
    return dataclasses.replace(
        run,
        space=space,
        summary=summary,
        hidden=hidden,
        account=_account(run.account),
        covariates=run.covariates.rounded(),
        history=run.history and _history(run.history, dim),
    )


def _gaps(places: np.ndarray, among: np.ndarray, rank: int = _NEIGHBOURS) -> np.ndarray:
    return KDTree(np.unique(among, axis=0)).query(places, [rank])[0][:, 0]


def _on_grid(places: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Also the variance of that rounding. The grids are nested, so copies of one place do not narrow it down."""
    cells = 2 ** np.floor(np.log2(widths.clip(_FINEST, _COARSEST)))[..., None]
    return (np.rint(places / cells) * cells).astype(places.dtype), (cells**2 / 12).astype(places.dtype)


def _outward(rising: np.ndarray, width: float) -> np.ndarray:
    if not width:
        return rising
    rounded = to_multiples(rising, step := round_step(width))
    rounded[0], rounded[-1] = to_multiples(rising[0], step, np.floor), to_multiples(rising[-1], step, np.ceil)
    return rounded.astype(rising.dtype)


def _sites(space: Space, places: np.ndarray | None, owners: Any, rows: np.ndarray) -> np.ndarray:
    """`rows` is how many each site is thought to have, which counts if there are no `places`."""
    sites = space.standardise(space.sites)
    if places is None:
        common = rows >= SHARED * ROWS_PER_SET
        if not common.all():
            message = "Without data.npz, %d of the %d sites cannot be shown to be in ten sets, so they are moved."
            log.warning(message, np.sum(~common), len(sites))
    else:
        index = KDTree(sites).query(places)[1]
        common, rows = sets_with(index, owners, len(sites)) >= SHARED, np.bincount(index, minlength=len(sites))
    gaps = _gaps(sites, sites, 2)
    moved = np.where(common[:, None], space.sites, space.unstandardise(_on_grid(sites, gaps)[0]))
    if common.any() and rows[~common].sum() <= _MERGED_SHARE * rows.sum():
        distance, nearest = KDTree(sites[common]).query(sites)
        moved = np.where((distance <= _MERGED_GAPS * np.median(gaps))[:, None], space.sites[common][nearest], moved)
    return moved


def _density(reference: Reference, places: np.ndarray | None, owners: Any, count: float) -> Reference:
    """A Gaussian is rounded if it stands for a few rows, or largely for one place that few sets share."""
    dim, parts = reference.means.shape[1], reference.parts
    table = np.column_stack([reference.weights, reference.means, reference.variances])
    table = np.vstack([table, parts.reshape(-1, 1 + 2 * dim)])
    weights, means, variances = table[:, 0], table[:, 1 : 1 + dim], table[:, 1 + dim :]
    if places is None:
        widths = np.sqrt(variances.max(axis=1))
        telling = widths < _FINEST
    else:
        stride = len(places) // MOST_ROWS + 1
        distinct, index, rows = np.unique(places[::stride], axis=0, return_inverse=True, return_counts=True)
        own = rows / rows.sum() * (sets_with(index.ravel(), owners[::stride], len(distinct)) < SHARED)
        distances, nearest = KDTree(distinct).query(means, _NEIGHBOURS)
        widths, telling = distances[:, -1], own[nearest[:, 0]] * _NEIGHBOURS > weights
    telling |= weights * min(count, MIXTURE_POINTS) < _NEIGHBOURS
    means[telling], spread = _on_grid(means[telling], widths[telling])
    variances[telling] += spread
    whole = len(reference.weights)
    return reference._replace(
        means=means[:whole].copy(),  # type: ignore[arg-type]
        variances=variances[:whole].copy(),  # type: ignore[arg-type]
        parts=table[whole:].reshape(parts.shape),
    )


def _history(history: History, dim: int) -> History:
    """The Gaussians of an example are mostly single events."""
    rest, gaussians = np.split(history.examples, [-2 * COMPONENTS * dim], axis=1)
    means, variances = gaussians.reshape(len(rest), 2, COMPONENTS, dim).swapaxes(0, 1)
    means, spread = _on_grid(means, 2 * np.sqrt(variances.min(axis=-1)))
    examples = np.hstack([rest, *(one.reshape(len(rest), -1) for one in (means, variances + spread))])
    fractions = np.floor(history.bands.fractions * _FRACTIONS) / _FRACTIONS
    extent = np.stack([np.floor(history.extent[0]), np.ceil(history.extent[1])])
    bands = dataclasses.replace(history.bands, fractions=fractions)
    return dataclasses.replace(history, examples=examples, extent=extent, bands=bands)


def _account(account: dict[str, Any]) -> dict[str, Any]:
    """Each least and greatest value is some row's, and so is a note's example."""
    account = account | {"notes": [re.sub(r",? such as \([^)]*\),?", "", note) for note in account["notes"]]}
    for key in {"coords", "marks", "covariates"} & set(account):
        account[key] = {
            name: {what: value for what, value in column.items() if what not in ("min", "max")}
            for name, column in account[key].items()
        }
    return account
