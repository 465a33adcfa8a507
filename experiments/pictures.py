"""The manual's pictures, from the runs of `experiments.events` and `experiments.structure`.

python -m experiments.pictures --only=louisville,steered,edited,unusual --data=FOLDER
"""

import base64
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from absl import app
from matplotlib.figure import Figure

import efdm_jax
from efdm_jax.report import figures
from efdm_jax.runs.storage import RunDirectory
from efdm_jax.sets import SetList
from experiments import steering
from experiments.runner import DATA, ROOT, RUNS, chosen, efdm

KEY, SHOWN = jax.random.key(0), 4
MURRAYFIELD, REACH = np.array([-3.241, 55.942]), np.array([0.016, 0.009])  # a stadium; a kilometre, in degrees


def grid(rows: Mapping[str, tuple[SetList, Sequence[str]]], aspect: float = 1.0) -> tuple[Figure, Any]:
    """A row of sets for each label, with a note on each set."""
    figure = Figure(figsize=(2.1 * SHOWN, 2.2 * len(rows)), layout="constrained")
    axes = figure.subplots(len(rows), SHOWN, sharex=True, sharey=True)
    for (label, (sets, notes)), row, colour in zip(rows.items(), axes, ("0.3", figures.GENERATED), strict=True):
        row[0].set_ylabel(label)
        for points, note, axis in zip(sets, notes, row, strict=True):
            axis.scatter(*points.T[:2], s=14, color=colour, alpha=0.5, linewidths=0)
            axis.set(xticks=[], yticks=[], aspect=aspect)
            axis.set_title(note, fontsize=9)
    return figure, axes


def louisville() -> Figure:
    trained = RunDirectory(workdir := Path(RUNS.value) / "events-louisville").read_trained()
    extent = figures.Extent.around(trained.dataset.train, trained.run.coords)
    return figures.examples(efdm_jax.load(workdir).sample(KEY, 120).to_list(), trained.dataset.thinned("test"), extent)


def steered() -> Figure:
    model = efdm_jax.load(Path(RUNS.value) / "events-edinburgh")

    def near(points: Any) -> Any:
        return jnp.exp(-jnp.sum(((points - MURRAYFIELD) / REACH) ** 4, axis=-1))

    days = {"Plain": model.sample(KEY, SHOWN)}
    days["Steered"] = model.sample(KEY, SHOWN, reward=lambda points, presence: 0.5 * presence @ near(points))
    jitter = np.random.default_rng(0).normal  # hires start at stations
    rows = {
        label: (
            [jitter(one, REACH / 12) for one in sets.to_list()],
            [f"{len(one)} hires, {near(one).sum():.0f} near" for one in sets.to_list()],
        )
        for label, sets in days.items()
    }
    (figure, axes), turn = grid(rows, REACH[0] / REACH[1]), np.linspace(0, 2 * np.pi)
    for axis in axes.flat:
        axis.plot(*(MURRAYFIELD + REACH * np.column_stack([np.cos(turn), np.sin(turn)])).T, "k:", linewidth=1)
        axis.set(xlim=(-3.29, -3.14), ylim=(55.91, 55.99))
    return figure


def edited() -> Figure:
    broken = [points[1:] for points in steering.drawn("mirror", SHOWN, 3)]
    sides = {"One point lost": broken, "Edited": efdm_jax.load(steering.trained("mirror")).edit(KEY, broken).to_list()}
    figure, axes = grid({label: (sets, [f"{len(one)} points" for one in sets]) for label, sets in sides.items()})
    for axis in axes.flat:
        axis.axvline(0, color="0.8", linewidth=1)
    return figure


def unusual() -> bytes:
    """That of the page of `efdm score`."""
    workdir, data = Path(RUNS.value) / "events-japan", f"--data={DATA.value}/japan_earthquakes.csv"
    page = workdir / "unusual.html"
    efdm("score", f"--workdir={workdir}", data, f"--out={workdir}/scores.csv", f"--report={page}", "--draws=16")
    return base64.b64decode(re.findall(r"base64,([^\"]*)", page.read_text())[0])


def main(_: list[str]) -> None:
    for draw in chosen((louisville, steered, edited, unusual)):
        picture, path = draw(), ROOT / "docs" / "images" / f"{draw.__name__}.png"
        path.write_bytes(picture) if isinstance(picture, bytes) else picture.savefig(path, dpi=110)


if __name__ == "__main__":
    app.run(main)
