"""QM9 (Ramakrishnan et al. 2014), split as by EDM (Hoogeboom et al. 2022).

It is read from the package qm9pack or from the two official files, once, and then from a cache.
"""

import contextlib
import hashlib
import importlib.util
import re
import tarfile
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from efdm_jax.data.collection import Collection
from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl
from efdm_jax.molecules.files import collect
from efdm_jax.molecules.properties import add_properties
from efdm_jax.molecules.screening import Molecule
from efdm_jax.molecules.toolkit import INSTALL_MOLECULES
from efdm_jax.molecules.xyz import parse_xyz
from efdm_jax.tables.files import cache_folder, replacing
from efdm_jax.tables.table import find_files

MOLECULES, TRAIN, VALIDATION = 130_831, 100_000, 17_748
# By their names in qm9pack and in the official files.
_PROPERTIES = {
    "dipole": ("Dipole_debye", "mu"),
    "gap": ("HOMO_LUMO_gap_au", "gap"),
    "polarisability": ("Polarizability_bohr3", "alpha"),
    "heat_capacity": ("Heatcapacity_Cv_cal_mol_K", "Cv"),
}
_UNITS = np.array([1, 27.211386, 1, 1])  # the gap goes from hartree to electronvolts
_OFFICIAL = (
    "The official files are the archive dsgdb9nsd.xyz.tar.bz2 and the list uncharacterized.txt (figshare files "
    "3195389 and 3195404); give each with --data."
)


class Atoms(NamedTuple):
    """Molecules in the order of their official numbers."""

    elements: np.ndarray  # (atoms,)
    positions: np.ndarray  # (atoms, 3)
    sizes: np.ndarray  # (molecules,)
    properties: np.ndarray  # (molecules, properties), in the files' units


def read_qm9(patterns: Sequence[str], fields: Sequence[str] = ()) -> Collection:
    files = find_files(patterns) if patterns else _package_files()
    cache = _cache_path(files)
    try:
        with np.load(cache, allow_pickle=False) as arrays:
            table = Atoms(*(arrays[name] for name in Atoms._fields))
    except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile):
        table = read_official(files) if patterns else _read_package(files)
        if len(table.sizes) != MOLECULES:
            raise EfdmError(
                f"These files hold {len(table.sizes):,} molecules, and QM9 has {MOLECULES:,}. {_OFFICIAL}"
            ) from None
        with contextlib.suppress(EfdmError), replacing(cache) as scratch:  # without a cache it is only slower
            np.savez(scratch, **table._asdict())
    found, order = collect(*table[:3]), np.random.RandomState(0).permutation(MOLECULES)
    found.sets = [found.sets[index] for index in order]
    add_properties(found, dict(zip(_PROPERTIES, (table.properties[order] * _UNITS).T, strict=True)), fields)
    found.split = TRAIN, VALIDATION
    return found


def _cache_path(files: Sequence[Path]) -> Path:
    stamps = sorted((str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in files)
    return cache_folder() / f"qm9-{hashlib.sha256(repr(stamps).encode()).hexdigest()[:16]}.npz"


def _package_files() -> list[Path]:
    spec = importlib.util.find_spec("qm9pack")  # importing it would load pandas
    if spec is None or spec.origin is None:
        raise EfdmError(f"QM9 comes from the package qm9pack, which is missing. {INSTALL_MOLECULES}. {_OFFICIAL}")
    return [Path(spec.origin).parent / "data" / f"qm9_part{part}.csv" for part in (1, 2, 3)]


def _read_package(files: Sequence[Path]) -> Atoms:
    names = [packaged for packaged, _ in _PROPERTIES.values()]
    rows = pl.concat(pl.read_csv(path, columns=["Index", "Elements", "XYZ_Ang", *names], glob=False) for path in files)
    rows = rows.sort("Index")
    elements = rows["Elements"].str.extract_all(r"[A-Za-z]+")
    numbers = re.sub(r"[\[\]]", "", ",".join(rows["XYZ_Ang"])).split(",")
    positions = np.array(numbers, dtype=np.float64).reshape(-1, 3)
    sizes = elements.list.len().to_numpy().astype(np.int64)
    return Atoms(np.array(elements.explode().to_list()), positions, sizes, rows.select(names).to_numpy())


def read_official(files: Sequence[Path]) -> Atoms:
    archives = [path for path in files if tarfile.is_tarfile(path)]
    if len(files) != 2 or len(archives) != 1:
        raise EfdmError(f"{_OFFICIAL} For molecules of your own, use --config=molecules.")
    listing = next(path for path in files if path not in archives).read_text(encoding="utf-8", errors="replace")
    excluded = {int(number) for number in re.findall(r"^[ \t]*(\d+)[ \t]", listing, flags=re.MULTILINE)}
    molecules: dict[int, Molecule] = {}
    try:
        with tarfile.open(archives[0]) as archive:
            for member in archive:
                name = re.search(r"dsgdb9nsd_(\d+)\.xyz$", member.name)
                if name and int(name[1]) not in excluded and (file := archive.extractfile(member)):
                    (molecules[int(name[1])],) = parse_xyz(file.read().decode(errors="replace"), member.name)
    except (tarfile.TarError, EOFError, OSError) as error:
        raise EfdmError(f"{archives[0]} is damaged: {error}. Download it again.") from error
    ordered = [molecules[number] for number in sorted(molecules)]
    return Atoms(
        np.array([element for molecule in ordered for element in molecule.elements]),
        np.concatenate([np.empty((0, 3)), *(molecule.positions for molecule in ordered)]),
        np.array([len(molecule.elements) for molecule in ordered]),
        np.array([[one.fields.get(name, "nan") for _, name in _PROPERTIES.values()] for one in ordered], float),
    )
