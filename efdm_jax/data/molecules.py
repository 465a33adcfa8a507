"""Molecules from .xyz and .sdf files. As a set, a molecule has a row (x, y, z, type) per atom, in ångström."""

import functools
import gzip
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from efdm_jax.data.collection import Collection, split_rows
from efdm_jax.data.tables import find_files
from efdm_jax.errors import EfdmError
from efdm_jax.extras import chem, quiet_rdkit
from efdm_jax.sets import SetList

AXES = ("x", "y", "z")
_COUNT = re.compile(r"\s*\d+\s*")
_QM9_FOOTER = 3  # lines after the atoms in QM9's own files: frequencies, SMILES and InChI


class Molecule(NamedTuple):
    elements: list[str]
    positions: np.ndarray  # (atoms, 3)


def read_molecules(patterns: Sequence[str]) -> Collection:
    molecules = [molecule for path in find_files(patterns) for molecule in read_file(path)]
    elements = np.array([element for molecule in molecules for element in molecule.elements], dtype=str)
    sizes = np.array([len(molecule.elements) for molecule in molecules])
    if not len(elements):
        raise EfdmError("None of these molecules has an atom.")
    return collect(elements, np.concatenate([molecule.positions for molecule in molecules]), sizes)


def read_molecule_samples(path: Path, elements: tuple[str, ...]) -> SetList:
    """Molecules to be scored against a run that knows these elements."""
    molecules = read_file(path)
    if strange := sorted({element for molecule in molecules for element in molecule.elements} - set(elements)):
        raise EfdmError(f"{path} has atoms of {', '.join(strange)}, but this run knows only {', '.join(elements)}.")
    return [np.column_stack([positions, list(map(elements.index, names))]) for names, positions in molecules]


def collect(elements: np.ndarray, positions: np.ndarray, sizes: np.ndarray) -> Collection:
    """Centred molecules from the atoms of all of them. The types are hydrogen and then the rest by atomic number."""
    symbols, which = np.unique(elements, return_inverse=True)
    names = tuple(sorted({"H", *map(str, symbols)}, key=chem().GetPeriodicTable().GetAtomicNumber))
    types = np.array([names.index(symbol) for symbol in symbols])[which]
    owner = np.repeat(np.arange(len(sizes)), sizes)
    centres = np.stack([np.bincount(owner, axis, len(sizes)) for axis in positions.T], axis=-1)
    rows = np.column_stack([positions - centres[owner] / sizes[owner, None], types])
    notes = (
        []
        if "H" in symbols
        else ["These molecules have no hydrogens, so nor will the samples, and few will be stable."]
    )
    return Collection(split_rows(rows, sizes), AXES, len(rows), notes=notes, types=names)


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def holds_molecules(path: Path) -> bool:
    """A table of points may end in .xyz too, but it does not start with a count."""
    if _suffix(path) != ".xyz" or path.suffix.lower() == ".gz":
        return _suffix(path) in (".sdf", ".mol")
    with path.open("rb") as file:
        return file.readline(100).strip().isdigit()


def read_file(path: Path) -> list[Molecule]:
    if _suffix(path) not in (".xyz", ".sdf", ".mol"):
        raise EfdmError(f"{path} is not a file of molecules. Give .xyz, .sdf or .mol files, gzipped or not.")
    try:
        raw = gzip.decompress(path.read_bytes()) if path.suffix.lower() == ".gz" else path.read_bytes()
    except (gzip.BadGzipFile, EOFError) as error:
        raise EfdmError(f"{path} cannot be unpacked: {error}.") from error
    # Only titles and comments can hold more than ASCII, and they are not used.
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    text = re.sub(r"\r\n?", "\n", text)
    molecules = list((parse_xyz if _suffix(path) == ".xyz" else _parse_sdf)(text, str(path)))
    if not molecules:
        raise EfdmError(f"{path} holds no molecule.")
    return molecules


def parse_xyz(text: str, source: str) -> Iterator[Molecule]:
    """Each frame is a count, a comment, and a line per atom. Columns after the coordinates are ignored."""
    lines, at = text.removesuffix("\n").split("\n"), 0
    while at < len(lines):
        if not lines[at].strip():
            at += 1
            continue
        if not _COUNT.fullmatch(lines[at]):
            raise EfdmError(
                f"{source}, line {at + 1}: a frame must start with its number of atoms, not {lines[at][:40]!r}."
            )
        count, first = int(lines[at]), at + 2
        if first + count > len(lines):
            raise EfdmError(f"{source} ends within the frame of {count} atoms that starts on line {at + 1}.")
        atoms = [_atom(lines[index], f"{source}, line {index + 1}") for index in range(first, first + count)]
        yield Molecule([element for element, _ in atoms], np.reshape([place for _, place in atoms], (-1, 3)))
        at = first + count + _QM9_FOOTER * lines[at + 1].startswith("gdb ")


def _atom(line: str, where: str) -> tuple[str, list[float]]:
    fields = line.replace("*^", "e").split()  # QM9 has Mathematica's exponents
    try:
        x, y, z = map(float, fields[1:4])
    except ValueError as error:
        raise EfdmError(f"{where}: an atom needs an element and three numbers, but has {line[:60]!r}.") from error
    if not np.isfinite([x, y, z]).all():
        raise EfdmError(f"{where}: a coordinate is NaN or infinite.")
    return _element(fields[0], where), [x, y, z]


def _element(label: str, where: str) -> str:
    symbols = _symbols()
    if label.upper() not in symbols:
        raise EfdmError(f"{where}: {label!r} is not an element's symbol or atomic number.")
    return symbols[label.upper()]


@functools.cache
def _symbols() -> dict[str, str]:
    by_number = {str(number): chem().GetPeriodicTable().GetElementSymbol(number) for number in range(1, 119)}
    return by_number | {symbol.upper(): symbol for symbol in by_number.values()} | {"D": "H", "T": "H"}


def _parse_sdf(text: str, source: str) -> Iterator[Molecule]:
    """Only elements and positions are read, so the bonds need not make chemical sense."""
    records = re.split(r"^\$\$\$\$.*\n?", text, flags=re.MULTILINE)
    for number, record in enumerate(records[: len(records) - (not records[-1].strip())], start=1):
        where = f"{source}, molecule {number}"
        with quiet_rdkit():
            mol: Any = chem().MolFromMolBlock(record, sanitize=False, removeHs=False)
        if mol is None:
            raise EfdmError(f"{where} is not a whole record of an SD file. Mend or remove it.")
        if mol.GetNumAtoms() > 3 and not mol.GetConformer().Is3D():
            raise EfdmError(f"{where} is a flat drawing. Molecules need 3-D coordinates, with their hydrogens.")
        elements = [_element(atom.GetSymbol(), where) for atom in mol.GetAtoms()]
        yield Molecule(elements, mol.GetConformer().GetPositions() if elements else np.empty((0, 3)))
