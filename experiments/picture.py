"""The README's picture: real test sets above generated ones, from a run of `experiments.events`.

python -m experiments.picture --workdir=runs/events-japan --out=docs/images/japan.png
"""

from pathlib import Path

import jax
from absl import app, flags

from efdm_jax.report import figures
from efdm_jax.runs.storage import RunDirectory
from efdm_jax.sampling.batches import BatchSampler

WORKDIR = flags.DEFINE_string("workdir", None, "The run directory.", required=True)
OUT = flags.DEFINE_string("out", None, "The PNG file to write.", required=True)


def main(_: list[str]) -> None:
    trained = RunDirectory(Path(WORKDIR.value)).read_trained()
    generated = BatchSampler(trained.run, trained.params).sets(jax.random.key(0), 120)
    extent = figures.Extent.around(trained.dataset.train, trained.run.coords)
    figures.examples(generated, trained.dataset.thinned("test"), extent).savefig(OUT.value, dpi=130)


if __name__ == "__main__":
    app.run(main)
