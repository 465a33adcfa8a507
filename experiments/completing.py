"""Time the completion of synthetic sets by whichever release is on the path: python experiments/completing.py RUN"""

import json
import sys
import time

import jax
import numpy as np

import efdm_jax
from efdm_jax.data.synthetic import synthetic_set

SETS, EACH, SECONDS = 4, 100, 10

if __name__ == "__main__":
    model, rng, seconds = efdm_jax.load(sys.argv[1]), np.random.default_rng(0), []
    halves = [points[points[:, 0] <= 0] for points in (synthetic_set(rng, n) for n in rng.integers(20, 401, SETS))]
    while sum(seconds[1:]) < SECONDS:  # the first round compiles
        began = time.monotonic()
        for half in halves:
            model.sample(jax.random.key(0), EACH, observed=half, region=[-np.inf, -np.inf, 0, np.inf])
        seconds.append(time.monotonic() - began)
    print(json.dumps({"first_seconds": seconds[0], "rate": SETS * EACH / np.mean(seconds[1:])}))
