"""The report on one run."""

from typing import Any

import jax
import numpy as np

from efdm_jax.data.dataset import thin
from efdm_jax.methods.protocol import Path
from efdm_jax.report import figures, html
from efdm_jax.report.verdict import judge
from efdm_jax.run import Run
from efdm_jax.sampling import Sampler
from efdm_jax.sets import PointSets, SetList
from efdm_jax.storage import Trained


def render_report(
    name: str,
    trained: Trained,
    sampler: Sampler,
    metrics: dict[str, Any],
    generated: SetList,
    train: SetList,
    test: SetList,
) -> str:
    run = trained.run
    window = figures.Window.around(train, run.coords)
    pictures = {
        "examples": figures.examples(generated, test, window),
        "sizes": figures.size_histogram(generated, train, test),
        "density": figures.density_maps(generated, train, test, window),
        "loss": figures.loss_curve(trained.history),
        "process": figures.process(*_paths(run, sampler, test)),
    }
    return html.render(
        "report.html",
        name=name,
        run=run,
        step=trained.step,
        seconds=trained.history[-1]["seconds"] if trained.history else None,
        metrics=metrics,
        verdict=judge(metrics),
        pictures={key: html.data_url(html.png(figure)) for key, figure in pictures.items()},
    )


def _paths(run: Run, sampler: Sampler, test: SetList) -> tuple[Path, Path]:
    """A real set of the upper quartile's size and one new set, at the same noise levels."""
    key = jax.random.key(0)
    whole = sampler.path(key, 0)
    reverse = Path(*(array[figures.chosen_frames(np.asarray(whole.log_snrs))] for array in whole))
    real = thin(np.random.default_rng(0), sorted(test, key=len)[3 * len(test) // 4], run.problem.slots)
    padded = PointSets.from_list([run.space.standardise(real)], run.problem.slots)
    forward = jax.jit(run.method.forward)(key, PointSets(padded.points[0], padded.mask[0]), reverse.log_snrs)
    return jax.device_get(forward), reverse
