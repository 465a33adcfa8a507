"""Molecules as a `Domain`. Importing this module adds it, with its data sources and methods, to those of events."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ml_collections import ConfigDict

from efdm_jax.data.collection import Collection
from efdm_jax.data.sources import SOURCES, read_source
from efdm_jax.domains import DOMAINS, Scores, Scoring
from efdm_jax.errors import EfdmError
from efdm_jax.methods import RECIPES, Entry, Maker
from efdm_jax.molecules.asking import MoleculeSampler
from efdm_jax.molecules.files import from_typed_sets, read_molecule_samples, read_molecules
from efdm_jax.molecules.method import molecular
from efdm_jax.molecules.output import check_molecule_output, write_molecules
from efdm_jax.molecules.planning import like_earlier, molecule_slots, plan_molecules
from efdm_jax.molecules.qm9 import read_qm9
from efdm_jax.runs.run import Run
from efdm_jax.tables.samples import Generated
from efdm_jax.threads import one_ahead

if TYPE_CHECKING:
    from efdm_jax.evaluation.comparison import Experiments

_FOR_EVENTS = ("coords", "set", "time", "every", "bounds", "marks", "with_time", "window", "split")


class Molecules:
    noun = "molecules"
    plan, slots = staticmethod(plan_molecules), staticmethod(molecule_slots)
    generator = MoleculeSampler

    def read(self, config: ConfigDict, given: Collection | None = None) -> Collection:
        for name in (*_FOR_EVENTS, "test_from", "history"):
            if config.data.get(name) or (name == "window" and given and given.window):
                raise EfdmError(f"--{name} is for tables of events, and means nothing for molecules. Leave it out.")
        if config.data.keep != 1:
            raise EfdmError("--keep would take atoms out of the molecules. Leave it out.")
        return like_earlier(config, from_typed_sets(given) if given else read_source(config.data))

    def check_output(self, path: Path, run: Run) -> None:
        check_molecule_output(path)

    def write(self, path: Path, run: Run, blocks: Iterable[Generated]) -> None:
        write_molecules(path, (rows for block in one_ahead(blocks) for rows in block.sets), run.types)

    def score(self, scoring: Scoring) -> Scores:
        from efdm_jax.evaluation.comparison import cost
        from efdm_jax.evaluation.draws import timed_draws
        from efdm_jax.molecules.page import as_plain_text
        from efdm_jax.molecules.scores import Scorer

        trained, samples = scoring.trained, scoring.samples
        if isinstance(samples, Path):
            samples = read_molecule_samples(samples, trained.run.types)
        elif samples is not None and samples[0].shape[1] != 4:
            raise EfdmError("Molecules to be scored need their elements. Give a PointSets with types, or a file.")
        timed = [] if samples else timed_draws(trained, scoring.num, scoring.seeds, scoring.cache)
        draws, scorer = [samples] if samples else [draw.sets for draw in timed], Scorer(trained.run, scoring.dataset)
        row = {"label": "Generated", **scorer.scores(draws), "cost": cost([trained], timed)}
        metrics = scorer.table(len(draws[0]), [row])
        return Scores(metrics, as_plain_text(metrics), draws[0])

    def page(self, name: str, scoring: Scoring, scores: Scores) -> str:
        from efdm_jax.molecules.page import render_page

        real, history = scoring.dataset.test, scoring.trained.history
        return render_page(f"Molecules of {name}", scores.metrics, real, {"Generated": scores.sets}, history)

    def compare(self, folder: Path, experiments: "Experiments", classical: bool) -> str:
        from efdm_jax.molecules import page
        from efdm_jax.molecules.scores import Scorer
        from efdm_jax.report.comparison import write_comparison

        scorer = Scorer(experiments.run, experiments.dataset)
        rows = [experiments.about[label] | scorer.scores(draws) for label, draws in experiments.draws.items()]
        scores = scorer.table(experiments.num, rows)
        examples = {label: draws[0] for label, draws in experiments.draws.items()}
        html = page.render_page("Comparison of methods", scores, experiments.dataset.test, examples)
        write_comparison(folder, scores, csv=page.as_csv(scores), tex=page.as_latex(scores), html=html)
        return page.as_plain_text(scores)


def _from_files(options: Any) -> Collection:
    if not options.files:
        raise EfdmError("No molecules were given. Add --data=FILE.sdf or FILE.xyz, or use --config=qm9.")
    return read_molecules(options.files, options.get("elements", ()), options.covariates)


def _recipe(entry: Entry) -> Maker:
    if entry.sizes == "jumps":
        return partial(molecular, per_size=entry.per_size)
    return partial(molecular, given_size=entry.sizes != "existence")


DOMAINS["molecules"] = Molecules()
SOURCES.update(molecules=_from_files, qm9=lambda options: read_qm9(options.files, options.covariates))
RECIPES["molecules"] = _recipe
