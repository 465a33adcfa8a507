"""All checks of generated sets against a run's real ones, and the verdict on them."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

from efdm_jax.data.collection import SPLITS
from efdm_jax.data.dataset import Dataset
from efdm_jax.evaluation.scores import evaluate
from efdm_jax.evaluation.spacing_scores import spacing_scores
from efdm_jax.evaluation.two_sample import TwoSampleTest
from efdm_jax.evaluation.verdict import judge
from efdm_jax.runs.run import Run
from efdm_jax.sets import SetList


def all_checks(
    run: Run, dataset: Dataset, draws: list[SetList], backtest: dict[str, Any] | None = None
) -> dict[str, Any]:
    """As metrics.json holds them. `draws` has the places of one collection of sets per sampling seed."""
    train, validation, test = (run.places(dataset.thinned(split)) for split in SPLITS)
    against_test = TwoSampleTest(run.space, run.coords, validation, test)
    with ThreadPoolExecutor(1) as beside:  # most of the work is in trees, which let go of the interpreter
        scores = beside.submit(evaluate, draws, train, test, run.space)
        spacing = spacing_scores(run, draws[0], train, test)
        classifier = {"model": against_test(draws[0]), "real": against_test(train[: len(draws[0])])}
    metrics = scores.result() | {"spacing": spacing, "classifier": classifier}
    metrics |= {"backtest": backtest} if backtest else {}
    verdict = judge(metrics)
    return metrics | {"verdict": verdict._asdict() | {"findings": [one._asdict() for one in verdict.findings]}}
