"""Coordinates that stand for "unknown", such as 0,0 and -999."""

import numpy as np

from efdm_jax.data.collection import Collection
from efdm_jax.data.geography import judge_degrees, off_the_globe

_NINES = [99, 99.9, 99.99, 99.999, 99.9999, 999, 999.9, 999.99, 999.999, 999.9999, 9999, 99999, 999999, 9999999]
CODES = np.array([*_NINES, 77.7777, 88.8888, 777.7777, 888.8888])
_SAMPLE = 200_000


def screen(found: Collection, points: np.ndarray, usable: np.ndarray, guess: bool) -> np.ndarray:
    """The rows that stay usable. A code is a placeholder only if no ordinary value comes near it."""
    zeros = points == 0
    coded = np.column_stack([np.isin(np.abs(column), CODES) for column in points.T])
    suspect = usable & (coded.any(axis=1) | zeros.all(axis=1))
    ordinary = np.flatnonzero(usable & ~suspect)
    sample = points[ordinary[:: len(ordinary) // _SAMPLE + 1]]
    found.degrees, warnings = judge_degrees(sample, found.coords)
    found.warnings += warnings

    impossible = usable & off_the_globe(points, found.degrees) if found.degrees else np.zeros_like(usable)
    placeholder = impossible & suspect
    if guess and len(sample):
        if found.degrees:
            coded[:, found.degrees] |= zeros[:, found.degrees]
        if points.shape[1] > 1:
            coded[zeros.all(axis=1)] = True
        for column, codes, others in zip(points.T, coded.T, sample.T, strict=True):
            if (usable & codes).any():
                apart = _apart(np.unique(column[usable & codes]), column[usable & ~suspect & ~codes], others)
                placeholder |= usable & codes & np.isin(column, apart)
        if found.degrees:  # data from all over the world surrounds 0,0, but only a coarse grid puts points on it
            on_grid = np.mean(sample[:, found.degrees] % 0.5 == 0) > 0.5
            placeholder |= usable & zeros[:, found.degrees].all(axis=1) & ~on_grid
    found.count_dropped("placeholder coordinate", placeholder.sum())
    found.count_dropped("longitude or latitude out of range", np.sum(impossible & ~placeholder))
    if placeholder.any():
        example = ", ".join(f"{value:.8g}" for value in points[placeholder.argmax()])
        found.notes.append(f"Points such as ({example}) were taken for placeholders and left out.")
    return usable & ~placeholder & ~impossible


def _apart(codes: np.ndarray, ordinary: np.ndarray, sample: np.ndarray) -> list[float]:
    """Those that neither the bulk of the values, nor their tail, nor a far cluster accounts for."""
    width = 1.25 * np.ptp(np.quantile(sample, [0.1, 0.9]))
    if not width or not len(ordinary):
        return []
    return [code for code in codes if np.abs(ordinary - code).min() > max(width, 0.1 * abs(code))]
