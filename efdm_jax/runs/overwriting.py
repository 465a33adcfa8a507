"""What no output may replace: a command's inputs, the files that a run was trained on, and any run's own files."""

import contextlib
import fnmatch
import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from efdm_jax.errors import EfdmError
from efdm_jax.runs.run import Run
from efdm_jax.tables.files import local_path
from efdm_jax.tables.table import find_files

_OWN: tuple[str, ...] = ("run.json", "constants.npz", "data.npz", "log.jsonl", "checkpoints", "trainer.lock")
_OWN += ("metrics.json", "report.html", "draws")
_PACKAGED = Path(__file__).resolve().parents[1] / "pretrained"
_START = 2**16  # bytes by which a file is known, so that rows may be added to it

Source = tuple[Run, Path | None]  # a run, and its directory if it has one


def check_outputs(
    outputs: Iterable[Path], inputs: Iterable[Any], sources: Sequence[Source], but: Sequence[str] = ()
) -> None:
    """Call before any work. `inputs` are paths or patterns. `but` names files of a run that may be written."""
    own = [name for name in _OWN if name not in but]
    read = _existing(inputs)
    kept = [folder / name for _, folder in sources if folder for name in own]
    targets = [local_path(output) for output in outputs]
    if len({os.path.realpath(target) for target in targets}) < len(targets):
        raise EfdmError(f"Two outputs would be written to {targets[-1]}. Give each a name of its own.")
    for target in targets:
        for path in _replaced(target):
            if _in_run(path, own) or _among(path, kept):
                cause = "a run's own files"
            elif _among(path, read):
                cause = f"{path}, which is an input"
            elif path.is_file() and path.suffix.lower() == ".py":
                cause = f"{path}, which is code, such as a config or a plugin"
            elif path.is_file() and any(_trained_on(path, *source) for source in sources):
                cause = f"{path}, which the run was trained on"
            else:
                continue
            raise EfdmError(f"Writing {target} would overwrite {cause}. Name another file.")


def file_digests(data: Any) -> list[dict[str, Any]]:
    """By which a run knows the files of `config.data` again. They give away neither a path nor a row."""
    sizes = {path: min(path.stat().st_size, _START) for path in _existing(_patterns(data))}
    return [{"place": _place(path), "bytes": size, "start": _start(path, size)} for path, size in sizes.items()]


def _patterns(data: Any) -> list[str]:
    return [name for name in (*data.get("files", ()), data.get("window")) if name]


def _existing(patterns: Iterable[Any]) -> list[Path]:
    files: list[Path] = []
    for pattern in filter(None, patterns):
        with contextlib.suppress(EfdmError, OSError):  # whoever reads it says what is wrong
            files += [path for path in find_files([os.fspath(pattern)]) if path.is_file()]
    return files


def _replaced(target: Path) -> Iterator[Path]:
    """The name, and what it links to. A shapefile shares its other parts with any whose ending differs in case."""
    folder = Path(os.path.realpath(target.parent))  # unlike `exists`, this sees through new/../
    names = [target.name]
    if target.suffix.lower() == ".shp":
        names += [target.stem + ending for ending in (".shp", ".SHP", ".dbf", ".shx", ".prj", ".cpg")]
    for name in names:
        yield from (folder / name, Path(os.path.realpath(folder / name)))


def _among(path: Path, others: Iterable[Path]) -> bool:
    return os.path.exists(path) and any(os.path.exists(other) and path.samefile(other) for other in others)


def _in_run(path: Path, own: Sequence[str]) -> bool:
    """Also if it is not there yet, as a shared model's data.npz is not."""
    return _PACKAGED in path.parents or any(
        part.name.casefold() in own and os.path.isfile(part.parent / "run.json") for part in (path, *path.parents)
    )


def _trained_on(path: Path, run: Run, folder: Path | None) -> bool:
    patterns = [Path(os.path.expanduser(pattern)) for pattern in _patterns(run.config.data)]
    # Where the whole project has moved, the names that were given still lead from a folder above the run.
    bases = list(folder.resolve().parents) if folder else []
    if (digests := run.account.get("files")) is not None:
        starts = {size: _start(path, size) for size in {one["bytes"] for one in digests}}
        place = _place(path)
        known = any(one["place"] == place or one["start"] == starts[one["bytes"]] for one in digests)
    else:  # An earlier release kept only those names. Its samples, at least, are younger than the run.
        bases.append(Path())
        older = not folder or path.stat().st_mtime <= (folder / "run.json").stat().st_mtime
        known = older and any(path.name == one.name or fnmatch.fnmatch(path.name, one.name) for one in patterns)
    return known or _among(path, (base / pattern for base in bases for pattern in patterns))


def _place(path: Path) -> str:
    return hashlib.sha256(os.fsencode(os.path.realpath(path).casefold())).hexdigest()[:32]


def _start(path: Path, size: int) -> str:
    with path.open("rb") as file:
        return hashlib.sha256(file.read(size or 1)).hexdigest()[:32]
