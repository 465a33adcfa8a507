"""Output that appears on this machine, whole or not at all, even after a loss of power."""

import contextlib
import json
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from efdm_jax.errors import EfdmError

_SCRATCH = ".partial-"
# pathlib folds gs://b to gs:/b, which only a known scheme tells from a folder whose name ends in a colon.
_REMOTE = re.compile(
    r"[a-z][\w+.:-]+://|(gc?s|s3[an]?|r2|oss|az|abfss?|adl|wasbs?|hdfs|dbfs|hf|https?|s?ftp|ssh|smb|file):([/\\]|$)",
    re.IGNORECASE,
)


def local_path(path: str | os.PathLike[str]) -> Path:
    """With ~ expanded. An address is refused by its spelling alone."""
    if _REMOTE.match(text := os.fspath(path)):
        raise EfdmError(
            f"{text} is a remote address, and runs and outputs must be local. Give a path on this machine, "
            "or on a mounted disk, and copy the files from or to there."
        )
    return Path(os.path.expanduser(text))


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, for a file or a new directory, which takes the place of `path` if the block succeeds."""
    scratch = path.with_name(f"{_SCRATCH}{os.getpid()}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        for written in (*scratch.rglob("*"), scratch):
            _sync(written)
        scratch.replace(path)
        _sync(path.parent)
    except OSError as error:
        cause = error.strerror or str(error).splitlines()[0]
        raise EfdmError(f"{path} cannot be written: {cause}. What was saved before is whole.") from error
    finally:
        _remove(scratch)


def discard(path: Path) -> None:
    """Remove a directory so that no part of it is ever left under its name."""
    _remove(path.rename(path.with_name(f"{_SCRATCH}old-{path.name}")))


def remove_scratch(folder: Path, names: str = "*") -> None:
    """What killed writers left. No other process may be writing these names."""
    for path in folder.glob(f"{_SCRATCH}*-{names}"):
        _remove(path)


def cache_folder() -> Path:
    """It may not be writable. For a user with no home, it never is."""
    home = Path(os.path.expanduser("~"))
    return (
        Path(os.environ.get("XDG_CACHE_HOME") or (home / ".cache" if home.is_absolute() else os.devnull)) / "efdm_jax"
    )


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def _sync(path: Path) -> None:
    folder = path.is_dir()
    with contextlib.suppress(*[OSError] * folder):  # Windows and some network disks cannot sync a directory
        descriptor = os.open(path, os.O_RDONLY if folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
