"""Export a trained sampler, and run it with JAX alone: python examples/exported.py RUN FILE

Exporting needs `pip install flatbuffers`. `make demo` leaves a run in runs/demo.
"""

import subprocess
import sys
from pathlib import Path

import jax

import efdm_jax

draw = efdm_jax.load(sys.argv[1]).sampler()


def eight_sets(seed):
    sets = jax.vmap(draw)(jax.random.split(jax.random.key(seed), 8))
    return sets.points, sets.mask


Path(sys.argv[2]).write_bytes(jax.export.export(jax.jit(eight_sets))(0).serialize())

ELSEWHERE = """
import pathlib, sys, jax
sys.modules["efdm_jax"] = None  # it cannot be imported here
points, mask = jax.export.deserialize(bytearray(pathlib.Path(sys.argv[1]).read_bytes())).call(7)
print(mask.sum(axis=1).tolist())
"""
sizes = subprocess.check_output([sys.executable, "-c", ELSEWHERE, sys.argv[2]], text=True).strip()
print(f"The exported sampler drew sets of {sizes} points")
