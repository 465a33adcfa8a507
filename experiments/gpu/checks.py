"""Each kind of program on the device, against the CPU's float32 result for the same weights, sets and keys.

Each side has a process of its own, and leaves its results in a file.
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
_MOLECULES = [  # formaldehyde and hydrogen cyanide: ångström, and the type
    np.array([[0, 0, 0, 1], [1.2, 0, 0, 3], [-0.58, 0.94, 0, 0], [-0.58, -0.94, 0, 0]]),
    np.array([[0, 0, 0, 1], [0, 1.16, 0, 2], [0, -1.07, 0, 0]]),
]
_SETS, _STEPS, _PAST_CUDNN = 16, 12, 70_000
_SMALL = {"train.batch_size": 8, "train.optimizer": "adam", "train.steps_per_dispatch": 2, "reference.components": 4}


def molecules_to_learn(run: Any, sets: list[np.ndarray]) -> Any:
    """A data set for the packaged model: QM9 itself would need a package more."""
    from efdm_jax.data.dataset import Dataset

    sets = [rows for rows in sets if len(rows) <= run.summary.slots]
    unknown = np.full((len(sets), len(run.properties)), np.nan)
    return Dataset(sets, sets, sets, 1.0, dict.fromkeys(("train", "validation"), unknown))


def _model(name: str, dtype: str) -> tuple[Any, Any]:
    """Weights are stirred, since new ones leave most layers at zero."""
    import jax

    import efdm_jax
    from efdm_jax.configs import find_config, settings

    kind, rng = KINDS[name], np.random.default_rng(0)
    if not kind.config:
        trained = efdm_jax.load(pretrained="qm9")._trained
        settings.override(trained.run.config, {"network.dtype": dtype, **_SMALL})
        run = dataclasses.replace(trained.run, buckets=())
        return efdm_jax.Model(dataclasses.replace(trained, run=run)), molecules_to_learn(run, _MOLECULES)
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


def _results(name: str, dtype: str, many: int) -> Iterator[tuple[str, np.ndarray]]:
    import jax

    from efdm_jax.runs.session import batches_of, stepper_of
    from efdm_jax.training.schedule import Schedule

    (model, dataset), key = _model(name, dtype), jax.random.key(0)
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


def facts(request: str, folder: Path, tiny: bool) -> Iterator[dict[str, Any]]:
    """`request` is KIND-cpu or KIND-device."""
    name, side = request.split("-")
    dtype, many = ("float32", _SETS) if side == "cpu" else ("bfloat16", 40 * _SETS) if tiny else ("auto", _PAST_CUDNN)
    np.savez(folder / f"check-{request}.npz", **dict(_results(name, dtype, many)))
    yield {}


def compared(part: str, folder: Path) -> dict[str, Any]:
    """The error of samples is the median over the sets, as a rounding can tip a few of them another way."""
    (expected, found), errors, wrong = (np.load(folder / f"{part}-{side}.npz") for side in ("cpu", "device")), {}, []
    for what, right in expected.items():
        error = np.median(np.linalg.norm(found[what] - right, axis=1) / (np.linalg.norm(right, axis=1) + 1e-12))
        errors[what] = float(error) if np.isfinite(found[what] - right).all() else None
        wrong += [what] * (errors[what] is None or bool(error > _LIMITS[what]))
    failure = {"status": "failed", "log": [f"These differ from the CPU's: {', '.join(wrong)}."]}
    return {"errors": errors} | (failure if wrong else {})
