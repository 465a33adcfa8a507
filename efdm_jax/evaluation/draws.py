"""Timed draws of sets from a run, kept on disk so that a stopped comparison goes on where it was."""

import hashlib
import json
import time
import zipfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from efdm_jax.data.collection import split_rows
from efdm_jax.runs.storage import Trained
from efdm_jax.sampling.batches import BatchSampler
from efdm_jax.sets import SetList, sizes_of
from efdm_jax.tables.files import replacing


class Draw(NamedTuple):
    sets: SetList
    sets_per_second: float  # once compiled
    passes: int  # of the network, per set


def timed_draws(trained: Trained, num: int, seeds: int, folder: Path | None) -> list[Draw]:
    """One draw of `num` sets per sampling seed. Runs with different training seeds share no noise."""
    sampler, draws = BatchSampler(trained.run, trained.params), []
    for seed in range(seeds):
        path = folder and folder / f"{_digest(trained)}-{num}-{seed}.npz"
        draw = _read(path) if path else None
        if draw is None:
            key = jax.random.fold_in(jax.random.key(seed), trained.run.config.seed)
            began = time.monotonic() - sampler.programs.compiling_seconds
            sets = sampler.sets(key, num)
            draw = Draw(sets, num / (time.monotonic() - sampler.programs.compiling_seconds - began), sampler.steps)
            if path:
                _write(path, draw)
        draws.append(draw)
    return draws


def _digest(trained: Trained) -> str:
    digest = hashlib.sha256(json.dumps([trained.run.fingerprint, trained.run.config.to_dict()]).encode())
    for leaf in jax.tree.leaves(trained.params):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()[:16]


def _write(path: Path, draw: Draw) -> None:
    points, sizes = np.concatenate(draw.sets), sizes_of(draw.sets)
    with replacing(path) as scratch:
        np.savez(scratch, points=points, sizes=sizes, rate=draw.sets_per_second, passes=draw.passes)


def _read(path: Path) -> Draw | None:
    """A file that is missing or damaged is drawn again."""
    try:
        with np.load(path, allow_pickle=False) as saved:
            return Draw(split_rows(saved["points"], saved["sizes"]), float(saved["rate"]), int(saved["passes"]))
    except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile):
        return None
