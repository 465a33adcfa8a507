"""Seismology's ETAS model, simulated one day ahead, with the parameters that EarthquakeNPP fitted to California.

An event of magnitude m above the cut-off triggers others, t days later and r km away, at the rate
K0 exp(A m) exp(-t / TAU) / (t + C)^(1 + OMEGA) / (r^2 + D exp(GAMMA m))^(1 + RHO).
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from efdm_jax.data.collection import split_rows
from efdm_jax.sets import SetList

CUTOFF, BETA, LARGEST = 2.5, 2.147, 8.0
A, OMEGA, GAMMA, RHO = 1.539, -0.0615, 1.0215, 0.549
K0, C, TAU, D = 10.0 ** np.array([-2.676, -2.798, 3.723, -0.795])
BACKGROUND = 10**-6.334 * 959_823  # events a day
_KM = 111.2  # in a degree of latitude
_AGES = np.append(0, np.geomspace(1e-6, 1e5, 4000))
_ELAPSED = cumulative_trapezoid(np.exp(-_AGES / TAU) / (_AGES + C) ** (1 + OMEGA), _AGES, initial=0)


def _expected(events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each event's children within the day: their number, and the (2, events) ends of their share of the times."""
    excess = events[:, 2] - CUTOFF
    ends = np.interp([np.maximum(-events[:, 3], 0), 1 - events[:, 3]], _AGES, _ELAPSED)
    return K0 * np.exp(A * excess) * np.pi / RHO * (D * np.exp(GAMMA * excess)) ** -RHO * (ends[1] - ends[0]), ends


def _magnitudes(rng: np.random.Generator, count: int) -> np.ndarray:
    return CUTOFF - np.log(rng.uniform(np.exp(-BETA * (LARGEST - CUTOFF)), 1, count)) / BETA


def _children(rng: np.random.Generator, parents: np.ndarray, ends: np.ndarray) -> np.ndarray:
    count, (longitude, latitude, magnitude, time) = len(parents), parents.T
    reach = np.sqrt(D * np.exp(GAMMA * (magnitude - CUTOFF)) * ((1 - rng.random(count)) ** (-1 / RHO) - 1))
    step = reach / _KM * np.exp(2j * np.pi * rng.random(count))
    place = longitude + step.real / np.cos(np.radians(latitude)), latitude + step.imag
    return np.column_stack([*place, _magnitudes(rng, count), time + np.interp(rng.uniform(*ends), _ELAPSED, _AGES)])


def simulate(rng: np.random.Generator, earlier: np.ndarray, num: int) -> SetList:
    """Rows are longitude, latitude, magnitude, and days since the start of the day, which is negative for `earlier`.

    The background's places are those of earlier events, and an event outside their box is lost.
    """
    low, high = earlier[:, :2].min(axis=0), earlier[:, :2].max(axis=0)
    (rates, ends), fresh = _expected(earlier), rng.poisson(BACKGROUND * num)
    parents = np.repeat(np.arange(len(earlier)), rng.poisson(rates * num))
    background = np.column_stack([rng.choice(earlier[:, :2], fresh), _magnitudes(rng, fresh), rng.random(fresh)])
    events = np.vstack([background, _children(rng, earlier[parents], ends[:, parents])])
    owners, generations = rng.integers(num, size=len(events)), []
    while True:
        inside = ((events[:, :2] >= low) & (events[:, :2] <= high)).all(axis=1)
        generations.append((events := events[inside], owners := owners[inside]))
        if not len(events):
            break
        rates, ends = _expected(events)
        parents = np.repeat(np.arange(len(events)), rng.poisson(rates))
        events, owners = _children(rng, events[parents], ends[:, parents]), owners[parents]
    events, owners = map(np.concatenate, zip(*generations, strict=True))
    return split_rows(events[np.argsort(owners, kind="stable")], np.bincount(owners, minlength=num))
