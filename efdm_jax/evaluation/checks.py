"""All checks of generated sets against a run's real ones, and the verdict on them."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from efdm_jax.classifier.links import Links
from efdm_jax.data.collection import SPLITS
from efdm_jax.data.dataset import Dataset
from efdm_jax.evaluation.mark_scores import mark_scores
from efdm_jax.evaluation.scores import evaluate
from efdm_jax.evaluation.spacing_scores import spacing_scores
from efdm_jax.evaluation.two_sample import TwoSampleTest
from efdm_jax.evaluation.verdict import judge
from efdm_jax.runs.run import Run
from efdm_jax.sets import SetList


def all_checks(
    run: Run, dataset: Dataset, draws: list[SetList], backtest: dict[str, Any] | None = None
) -> dict[str, Any]:
    """As metrics.json holds them. `draws` has one collection of sets per sampling seed. A mark they lack is NaN."""
    dim, values = len(run.coords), np.concatenate(draws[0])[:, len(run.coords) :]
    given = [at for at, cells in enumerate(values.T) if not (len(cells) and np.isnan(cells).all())]
    columns = [*range(dim), *(dim + at for at in given)]
    train, validation, test, ours = (
        [rows[:, columns] for rows in sets] for sets in (*map(dataset.thinned, SPLITS), draws[0])
    )
    real, marks = train + validation + test, [run.point_columns[at] for at in given]
    links = Links(marks, run.space.standardise, real) if marks else None
    against_test = TwoSampleTest(run.space, run.coords, validation, test, links)
    with ThreadPoolExecutor(1) as beside:  # most of the work is in trees, which let go of the interpreter
        scores = beside.submit(evaluate, list(map(run.places, draws)), run.places(train), run.places(test), run.space)
        found = {"spacing": spacing_scores(run, *map(run.places, (ours, train, test)))}
        found["classifier"] = {"model": against_test(ours), "real": against_test(train[: len(ours)])}
        found |= {"marks": mark_scores(links, ours, real, run.coords)} if links else {}
    metrics = scores.result() | found | ({"backtest": backtest} if backtest else {})
    verdict = judge(metrics)
    if lacking := [column.name for column in run.point_columns if column not in marks]:
        verdict.cautions.append(f"The samples have no {', '.join(lacking)}, so the verdict leaves that out.")
    return metrics | {"verdict": verdict._asdict() | {"findings": [one._asdict() for one in verdict.findings]}}
