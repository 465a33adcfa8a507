"""Progress bars on standard error."""

import sys

from tqdm import tqdm

from efdm_jax.training.hosts import is_first


def progress_bar(title: str, unit: str, total: int, done: int = 0) -> tqdm:
    """Work that ends within two seconds shows no bar, and a log file gets a line only now and then."""
    interval = 0.2 if sys.stderr.isatty() else 15.0
    return tqdm(
        total=total,
        initial=done,
        desc=title,
        unit=unit,
        delay=2,
        mininterval=interval,
        maxinterval=30,
        smoothing=0.05,
        disable=not is_first(),
    )
