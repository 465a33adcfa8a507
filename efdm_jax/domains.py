"""The kinds of thing that a run can be about. `config.domain` chooses one, and no other code asks which it is.

The modules that score and draw are imported where they are used, so that sampling does not wait for them.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax
import numpy as np
from ml_collections import ConfigDict

from efdm_jax.data.cleaning import clean
from efdm_jax.data.collection import SPLITS, Collection
from efdm_jax.data.dataset import Dataset
from efdm_jax.data.sources import read_source
from efdm_jax.errors import EfdmError
from efdm_jax.networks.protocol import Network
from efdm_jax.registry import Registry
from efdm_jax.runs.planning import event_slots, plan_run
from efdm_jax.runs.run import Run
from efdm_jax.runs.storage import Trained
from efdm_jax.sampling.batches import BatchSampler
from efdm_jax.sampling.conditional import ConditionalSampler, Conditioning
from efdm_jax.sampling.earlier import read_sample_file
from efdm_jax.sampling.given import rows_of
from efdm_jax.sets import PointSets, SetList, typed_rows
from efdm_jax.tables.attributes import TYPE, Column
from efdm_jax.tables.samples import Generated, check_output, write_generated

if TYPE_CHECKING:
    from efdm_jax.evaluation.comparison import Experiments


class Scoring(NamedTuple):
    """What to score: these samples, or else `num` new sets for each of so many `seeds`."""

    trained: Trained
    dataset: Dataset
    sampler: BatchSampler
    samples: Path | SetList | None
    num: int
    seeds: int
    cache: Path | None  # a folder in which drawn sets may be kept

    @classmethod
    def of(cls, sampler: BatchSampler, trained: Trained, samples: Any, num: Any, seeds: Any, cache: Any) -> "Scoring":
        if samples is not None and (num or seeds):
            raise EfdmError("--samples scores a file as it is. Leave out --num and --seeds.")
        if trained.dataset is None:
            raise EfdmError(
                "This run has no data.npz, which holds the test sets. Save the model with with_data=True, put the file "
                "back, or repeat its `efdm train` command."
            )
        options = trained.run.config.evaluate
        num, seeds = options.num if num is None else num, options.seeds if seeds is None else seeds
        if not isinstance(seeds, int) or seeds < 1:
            raise EfdmError(f"The number of seeds must be a whole number, 1 or more, but is {seeds!r}.")
        if samples is not None and not isinstance(samples, Path):
            samples = _checked(trained.run, samples)
        return cls(trained, trained.dataset, sampler, samples, num, seeds, cache)


def _checked(run: Run, samples: Any) -> SetList:
    samples = samples if isinstance(samples, PointSets) else list(samples)
    rows, typed = typed_rows(samples), isinstance(samples, PointSets) and samples.types is not None
    if rows[0].shape[1] != len(run.coords) + typed or not np.isfinite(np.concatenate(rows)).all():
        raise EfdmError(f"Each point of the samples needs finite values of {', '.join(run.coords)}.")
    return rows_of(run, samples) if run.marks.columns or not run.types else rows


class Scores(NamedTuple):
    metrics: dict[str, Any]  # as metrics.json holds them
    text: str  # the gist
    sets: SetList  # one draw, for the pictures


class Generator(Protocol):
    def generate(self, key: Any, num: int, steps: int | None, conditioning: Conditioning) -> Iterator[Generated]: ...


class Domain(Protocol):
    noun: str  # for several of its sets

    def read(self, config: ConfigDict, given: Collection | None = None) -> Collection:
        """The caller's sets, or else those that `config.data` names, made ready to be split."""

    def slots(self, config: ConfigDict, found: Collection, dataset: Dataset, network: Network | None) -> int:
        """The most points that a set can have. Data past the limits is refused here, before any work."""

    def plan(self, config: ConfigDict, found: Collection, dataset: Dataset, network: Network | None) -> Run: ...

    def generator(self, sampler: BatchSampler, /) -> Generator: ...

    def check_output(self, path: Path, run: Run) -> None: ...

    def write(self, path: Path, run: Run, blocks: Iterable[Generated]) -> None: ...

    def score(self, scoring: Scoring) -> Scores: ...

    def page(self, name: str, scoring: Scoring, scores: Scores) -> str: ...

    def compare(self, folder: Path, experiments: "Experiments", classical: bool) -> str:
        """Write the files of a comparison, and give its gist."""


class Events:
    """Points at fixed places."""

    noun = "sets"
    plan, slots = staticmethod(plan_run), staticmethod(event_slots)
    generator = ConditionalSampler

    def read(self, config: ConfigDict, given: Collection | None = None) -> Collection:
        found = given or read_source(config.data)
        clean(found, config.data.bounds, "" if found.window else config.data.window)
        if found.types:
            if TYPE in (*found.coords, *(column.name for column in found.marks + found.covariates)):
                raise EfdmError(f"Samples of typed sets have a column named {TYPE!r}. Give yours another name.")
            if found.marks or config.method.get("recipe") == "default":
                found.marks += (Column(TYPE, found.types),)
        return found

    def check_output(self, path: Path, run: Run) -> None:
        check_output(path, run.coords)

    def write(self, path: Path, run: Run, blocks: Iterable[Generated]) -> None:
        write_generated(path, blocks, run.coords, run.point_columns + run.covariates.columns, run.crs)

    def score(self, scoring: Scoring) -> Scores:
        from efdm_jax.evaluation.backtest import backtest
        from efdm_jax.evaluation.checks import all_checks
        from efdm_jax.evaluation.copies import are_own
        from efdm_jax.evaluation.unusual import held_out_likelihood

        run, samples = scoring.trained.run, scoring.samples
        if samples is None:
            keys, generator = map(jax.random.key, range(scoring.seeds)), ConditionalSampler(scoring.sampler)
            draws = [Generated.joined(generator.generate(key, scoring.num, None, Conditioning())).sets for key in keys]
        else:
            draws = [read_sample_file(run, samples) if isinstance(samples, Path) else samples]
        draws = [list(map(run.joined, sets)) for sets in draws]
        train, *held_out = (getattr(scoring.dataset, split) for split in SPLITS)
        if samples is not None and are_own(draws[0], train, held_out[0] + held_out[1]):
            raise EfdmError(
                "These are real sets that this run has seen, and each check would compare them with themselves. Give "
                "others. The noise floor in any report shows what real sets score."
            )
        forecasts = backtest(scoring.sampler, scoring.dataset, scoring.num) if run.history and samples is None else None
        verdict = (metrics := all_checks(run, scoring.dataset, draws, forecasts))["verdict"]
        lines = ["  {title}: {grade}. {detail}".format(**finding) for finding in verdict["findings"]]
        if samples is None and (found := held_out_likelihood(scoring.sampler, scoring.dataset, scoring.num)):
            metrics["likelihood"] = found
            lines.append(
                "Log-likelihood of a test set: {model:,.1f}; under a Poisson fit, {poisson:,.1f}.".format(**found)
            )
        return Scores(metrics, "\n".join([verdict["headline"], *lines]), draws[0])

    def page(self, name: str, scoring: Scoring, scores: Scores) -> str:
        from efdm_jax.report.page import render_report

        sides = [scores.sets, *map(scoring.dataset.thinned, ("train", "test"))]
        return render_report(name, scoring.trained, scoring.sampler, scores.metrics, sides, scoring.samples is None)

    def compare(self, folder: Path, experiments: "Experiments", classical: bool) -> str:
        from efdm_jax.evaluation.comparison import compare
        from efdm_jax.report import table
        from efdm_jax.report.comparison import render_comparison, write_comparison

        comparison = compare(experiments, classical)
        scores, page = comparison.scores, render_comparison(folder, comparison)
        write_comparison(folder, scores, csv=table.as_csv(scores), tex=table.as_latex(scores), html=page)
        return table.as_plain_text(scores)


DOMAINS: Registry[Domain] = Registry("domain", {"events": Events()})
