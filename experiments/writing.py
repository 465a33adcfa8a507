"""Time the writing of samples by whichever release is on the path: python experiments/writing.py FOLDER"""

import json
import sys
import time
from pathlib import Path

import numpy as np

from efdm_jax.data.synthetic import synthetic_sets
from efdm_jax.molecules.output import write_molecules
from efdm_jax.tables.samples import write_samples

if __name__ == "__main__":
    folder, rates = Path(sys.argv[1]), {}
    sets, molecules = (
        synthetic_sets(np.random.default_rng(0), 2000) * 50,
        list(np.load(folder / "qm9.npz").values()) * 10,
    )
    writers = {
        "parquet": (sets, lambda path, some: write_samples(path, some, ("x", "y"))),
        "sdf": (molecules, lambda path, some: write_molecules(path, some, ("H", "C", "N", "O", "F"))),
    }
    for suffix, (items, write) in writers.items():
        write(path := folder / f"samples.{suffix}", items[:10])  # this one imports
        began = time.perf_counter()
        write(path, items)
        rates[suffix] = len(items) / (time.perf_counter() - began)
        path.unlink()
    print(json.dumps(rates))
