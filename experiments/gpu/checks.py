"""Each kind of program on the device, against the CPU's float32 result for the same weights, sets and keys.

A check runs twice. The first process is the CPU's, and leaves its results in a file for the second to compare with.
"""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Kind(NamedTuple):
    config: str = ""  # or none, for the packaged molecule model
    overrides: tuple[tuple[str, Any], ...] = ()
    largest: int = 30
    asked: tuple[tuple[str, Any], ...] = ()  # of a second draw


_BLOBS, _PAPER = (("interaction.learn", "no"),), (("network.width", 64), ("network.depth", 2))
KINDS = {
    "blobs": Kind("events", _BLOBS, asked=(("observed", [[0.5, 0.5]]), ("region", [0, 0, 1, 1]))),
    "points": Kind("events:xlarge", (("points.width", 64), ("points.depth", 2)), 150),
    "joint": Kind("events", (*_BLOBS, ("method.existence", "joint"))),
    "jumps": Kind("events:tddm", _BLOBS, 8),
    "paper": Kind("events:paper", _PAPER, 8),
    "masked": Kind("events:fddm,paper", _PAPER, 31),
    "qm9": Kind(asked=(("formula", "C7H10O2"), ("given", {"dipole": 2.5}))),
}
# Errors are relative to the CPU's result. bfloat16 keeps about two digits, and a wrong program errs by about 1.
_LIMITS = {"losses": 0.05, "gradient": 0.15, "samples": 0.15, "asked": 0.15, "vmap": 0.15}
_SETS, _STEPS, _PAST_CUDNN = 16, 12, 70_000
_SMALL = {"train.batch_size": 8, "train.optimizer": "adam", "train.steps_per_dispatch": 2, "reference.components": 4}


def packaged_molecules(num: int, steps: int | None = None) -> tuple[Any, Any]:
    """The packaged model, and its own samples as a data set: QM9 itself would need a package more."""
    import jax

    import efdm_jax
    from efdm_jax.data.dataset import Dataset
    from efdm_jax.sets import typed_rows

    model = efdm_jax.load(pretrained="qm9")
    run, sets = model._trained.run, typed_rows(model.sample(jax.random.key(1), num, steps=steps))
    sets = [rows for rows in sets if len(rows) <= run.summary.slots]
    unknown = np.full((len(sets), len(run.properties)), np.nan)
    return model, Dataset(sets, sets, sets, 1.0, dict.fromkeys(("train", "validation"), unknown))


def _model(name: str, dtype: str, folder: Path) -> tuple[Any, Any]:
    """Weights are stirred, since new ones leave most layers at zero."""
    import jax

    import efdm_jax
    from efdm_jax.configs import find_config, settings
    from efdm_jax.data.dataset import Dataset

    kind, rng = KINDS[name], np.random.default_rng(0)
    if not kind.config:
        model = efdm_jax.load(pretrained="qm9")
        if not (shared := folder / "molecules.npz").exists():
            model, dataset = packaged_molecules(_SETS, _STEPS)
            np.savez(shared, **dataset.to_arrays())
        run = model._trained.run
        settings.override(run.config, {"network.dtype": dtype, **_SMALL})
        trained = dataclasses.replace(model._trained, run=dataclasses.replace(run, buckets=()))
        return efdm_jax.Model(trained), Dataset.from_arrays(dict(np.load(shared)))
    sets = [rng.normal(rng.normal(size=2), 1, (size, 2)) for size in rng.integers(2, kind.largest + 1, 60)]
    known = settings.flatten(find_config(kind.config))
    overrides = (
        _SMALL | dict(kind.overrides) | {key: dtype for key in ("network.dtype", "points.dtype") if key in known}
    )
    more = {"marks": {"m": [one[:, 0] ** 2 for one in sets]}, "covariates": {"c": rng.random(60)}} if kind.asked else {}
    setup = efdm_jax.prepare(sets, config=kind.config, overrides=overrides, steps=20, **more)
    params = jax.tree.map(
        lambda leaf: leaf + np.float32(rng.normal(0, 0.02, leaf.shape)), setup.init(jax.random.key(0))
    )
    return setup.model(params), setup._dataset


def _results(name: str, dtype: str, folder: Path, many: int) -> Iterator[tuple[str, np.ndarray]]:
    import jax

    from efdm_jax.runs.session import batches_of, stepper_of
    from efdm_jax.training.schedule import Schedule

    (model, dataset), key = _model(name, dtype, folder), jax.random.key(0)
    run, steps = model._trained.run, max(_STEPS, model._sampler._fewest_steps)
    stepper = stepper_of(run, batches_of(run, dataset))
    state = stepper.place(stepper.init(0, model._trained.params))
    state, outcome = stepper.steps(state, range(1), Schedule([(0, 100)]))
    yield "losses", np.asarray(outcome.losses)[:1]
    yield "gradient", np.asarray(state.optimizer[1].mu)[None]  # after one step, Adam holds a tenth of it

    def rows(sets: Any, slots: int = run.summary.slots + 32) -> np.ndarray:
        columns = [sets.points, *(values[..., None] for values in (sets.marks or {}).values())]
        values = np.where(sets.mask[..., None], np.concatenate(columns, axis=-1), 0)
        return np.pad(values, ((0, 0), (0, slots - values.shape[1]), (0, 0))).reshape(len(values), -1)

    yield "samples", rows(model.sample(key, _SETS, steps=steps))
    if asked := dict(KINDS[name].asked):
        yield "asked", rows(model.sample(key, _SETS, steps=steps, **asked))
    if name == "paper":  # the last sets of a batch that is too large for one call to cuDNN
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(many)[::-1])
        drawn = jax.jit(jax.vmap(model.sampler(steps=steps)))(keys)
        yield "vmap", rows(jax.tree.map(lambda array: np.asarray(array[-_SETS:]), drawn))


def facts(name: str, folder: Path, tiny: bool) -> Iterator[dict[str, Any]]:
    """The error of samples is the median over the sets, as a rounding can tip a few of them another way."""
    if not (path := folder / f"check-{name}.npz").exists():
        np.savez(path, **dict(_results(name, "float32", folder, _SETS)))
        return
    expected, wrong = np.load(path), []
    for what, found in _results(name, "bfloat16" if tiny else "auto", folder, 40 * _SETS if tiny else _PAST_CUDNN):
        errors = np.linalg.norm(found - expected[what], axis=1) / (np.linalg.norm(expected[what], axis=1) + 1e-12)
        yield {f"error_of_{what}": (error := float(np.median(errors)))}
        wrong += [what] * (not error <= _LIMITS[what] or not np.isfinite(found).all())
    if wrong:
        raise SystemExit(f"These differ from the CPU's: {', '.join(wrong)}.")
