"""The README's animation of one set emerging.

python -m experiments.animation --workdir=runs/demo
"""

from pathlib import Path

import jax
import numpy as np
from absl import app, flags
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.figure import Figure

import efdm_jax
from efdm_jax.report.figures import GENERATED

WORKDIR = flags.DEFINE_string("workdir", "runs/demo", "A run on the synthetic data.")
OUT = Path(__file__).parents[1] / "docs" / "images" / "emerging.gif"
STEPS, HELD = 32, 10  # frames


def main(_: list[str]) -> None:
    model, key = efdm_jax.load(WORKDIR.value), jax.random.key(0)
    ring = int(np.abs(model.sample(key, 40, steps=STEPS, existence="joint").sizes - 230).argmin())
    _, points, existence = model.trajectory(key, ring, steps=STEPS)
    order = np.random.default_rng(0).permutation(points.shape[1])  # the slots that are in doubt come first
    points, existence = points[:, order], existence[:, order]

    figure = Figure(figsize=(6.4, 2.7), dpi=90, layout="constrained")
    places, slots = figure.subplots(1, 2, width_ratios=(1, 1.4))
    (x, y), colour = points[-1].T, {"color": GENERATED, "linewidths": 0}
    cloud, dots = places.scatter(x, y, 9, **colour), slots.scatter(np.arange(len(x)), existence[-1], 6, **colour)
    places.set(xlim=(-6, 5), ylim=(-6, 5), aspect="equal", xticks=[], yticks=[], title="Places")
    slots.set(ylim=(-0.05, 1.05), yticks=[0, 1], yticklabels=["absent", "present"], xticks=[], xlabel=f"{len(x)} slots")

    def show(frame: int) -> None:
        frame = min(frame, len(points) - 1)
        cloud.set(offsets=points[frame], alpha=existence[frame].clip(0.04, 0.9))
        dots.set(offsets=np.column_stack([np.arange(len(x)), existence[frame]]))
        slots.set_title(f"Existence: {existence[frame].sum():.0f} points")

    FuncAnimation(figure, show, len(points) + HELD).save(OUT, PillowWriter(fps=8))


if __name__ == "__main__":
    app.run(main)
