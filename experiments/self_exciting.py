"""A self-exciting process whose expected count for a day is known in closed form."""

import numpy as np
import polars as pl

BACKGROUND, BRANCHING, DECAY, REACH = 1.0, 0.9, 0.6, 0.02  # rates are per day
START = np.datetime64("2000-01-01")


def simulate(rng: np.random.Generator, days: int) -> np.ndarray:
    """Rows of time in days, x and y, in order of time. Each event has children nearby, after exponential waits."""
    generations = [rng.random((rng.poisson(BACKGROUND * days), 3)) * [days, 1, 1]]
    while len(generations[-1]):
        parents = generations[-1].repeat(rng.poisson(BRANCHING, len(generations[-1])), axis=0)
        children = np.column_stack(
            [parents[:, 0] + rng.exponential(1 / DECAY, len(parents)), rng.normal(parents[:, 1:], REACH)]
        )
        generations.append(children[children[:, 0] < days])
    events = np.concatenate(generations)
    return events[np.argsort(events[:, 0])]


def as_table(events: np.ndarray) -> pl.DataFrame:
    time = (START + (events[:, 0] * 86_400_000).astype("timedelta64[ms]")).astype("datetime64[ms]")
    return pl.DataFrame({"time": time, "x": events[:, 1], "y": events[:, 2]})


def expected_count(times: np.ndarray, day: int) -> float:
    """Given all that came before the day. The expected rate relaxes from where it is to its steady value."""
    rate = BACKGROUND + BRANCHING * DECAY * np.exp(DECAY * (times[times < day] - day)).sum()
    steady, relaxing = BACKGROUND / (1 - BRANCHING), DECAY * (1 - BRANCHING)
    return steady - (rate - steady) * np.expm1(-relaxing) / relaxing
