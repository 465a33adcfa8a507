"""Molecules from .xyz and .sdf files. As a set, a molecule has a row (x, y, z, type) per atom, in ångström."""

import dataclasses
import functools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from efdm_jax.data.collection import Collection, split_rows
from efdm_jax.errors import EfdmError
from efdm_jax.molecules.toolkit import chem, quiet_rdkit
from efdm_jax.sets import SetList, sizes_of
from efdm_jax.tables.formats.archives import members
from efdm_jax.tables.formats.text import whole_text
from efdm_jax.tables.table import find_files

AXES = ("x", "y", "z")
_XYZ, _SDF = (".xyz", ".extxyz", ".allxyz"), (".sdf", ".sd", ".mol")
_COUNT = re.compile(r"\s*([0-9]{1,9})(?:\s|$)")
_TINKER = re.compile(r"\s*1\s+[A-Za-z]\S*(?:\s+-?\d*\.\d+){3}\s+\d+")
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
    found = collect(elements, np.concatenate([molecule.positions for molecule in molecules]), sizes)
    gaps = [
        KDTree(one.positions).query(one.positions, k=2)[0][:, 1].min() for one in molecules[:100] if one.elements[1:]
    ]
    if "H" in elements and gaps and not 0.6 < (gap := np.median(gaps)) < 1.6:
        found.warnings.append(f"The shortest bonds are about {gap:.2g} long. Are the positions in ångström?")
    return found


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


def from_typed_sets(given: Collection) -> Collection:
    """A caller's sets, whose types are named by their elements' symbols."""
    if len(given.coords) != 3 or not given.types or not all(name[:1].isalpha() for name in given.types):
        raise EfdmError('Molecules are a PointSets in 3-D with types, and `types` names them, as in types=("H", "C").')
    rows, symbols = np.concatenate(given.sets), np.array([_element(name, "types") for name in given.types])
    found = collect(symbols[rows[:, 3].astype(int)], rows[:, :3], sizes_of(given.sets))
    return dataclasses.replace(found, parts=given.parts, notes=given.notes + found.notes, warnings=given.warnings)


def _suffix(name: str) -> str:
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", name.lower())).suffix


def holds_molecules(path: Path) -> bool:
    """A table of points may end in .xyz too, but it does not start with a count."""
    if _suffix(path.name) not in _XYZ:
        return _suffix(path.name) in _SDF
    return any(member.start(100).split(b"\n")[0].strip().isdigit() for member in members(path))


def read_file(path: Path) -> list[Molecule]:
    molecules: list[Molecule] = []
    for member in members(path):
        if _suffix(member.name) not in _XYZ + _SDF:
            raise EfdmError(
                f"{member.name} is not a file of molecules. Give .xyz, .sdf or .mol files, compressed or not."
            )
        molecules += (parse_xyz if _suffix(member.name) in _XYZ else _parse_sdf)(whole_text(member), member.name)
    if not molecules:
        raise EfdmError(f"{path} holds no molecule.")
    return molecules


def parse_xyz(text: str, source: str) -> Iterator[Molecule]:
    """Each frame is a count, a comment, and a line per atom. Tinker has no comment, and numbers its atoms."""
    lines, at = text.removesuffix("\n").split("\n"), 0
    while at < len(lines):
        if lines[at].strip() in ("", ">"):  # ORCA puts that between frames
            at += 1
            continue
        if not (match := _COUNT.match(lines[at])) or _is_atom(lines[at]):
            raise EfdmError(
                f"{source}, line {at + 1}: a frame must start with its number of atoms, not {lines[at][:40]!r}."
            )
        count, comment = int(match[1]), "".join(lines[at + 1 : at + 2])
        tinker = bool(_TINKER.match(comment))
        first, columns = (at + 1, (1, 2)) if tinker else (at + 2, _columns(comment, f"{source}, line {at + 2}"))
        if first + count > len(lines):
            raise EfdmError(f"{source} ends within the frame of {count} atoms that starts on line {at + 1}.")
        atoms = [_atom(lines[index], *columns, f"{source}, line {index + 1}") for index in range(first, first + count)]
        yield Molecule([element for element, _ in atoms], np.reshape([place for _, place in atoms], (-1, 3)))
        at = first + count + _QM9_FOOTER * comment.startswith("gdb ")


def _is_atom(line: str) -> bool:
    return len(re.findall(r"\s[-+]?\d*\.\d", line)) >= 3


def _columns(comment: str, where: str) -> tuple[int, int]:
    """Where the element and the position stand. Extended XYZ lists its columns as name:type:width."""
    if not (match := re.search(r'Properties="?([\w:]+)', comment, re.IGNORECASE)):
        return 0, 1
    starts, at = {}, 0
    for name, width in re.findall(r"(\w+):[SRIL]:(\d+)", match[1]):
        starts[name.lower()], at = at, at + int(width)
    if "pos" not in starts or not starts.keys() & {"species", "z"}:
        raise EfdmError(f"{where}: the Properties of extended XYZ must hold species and pos.")
    return starts["species" if "species" in starts else "z"], starts["pos"]


def _atom(line: str, element: int, position: int, where: str) -> tuple[str, list[float]]:
    fields = line.split()
    try:
        # Exponents as Mathematica and Fortran write them.
        x, y, z = (float(re.sub(r"\*\^|[dD]", "e", field)) for field in fields[position : position + 3])
        label = fields[element]
    except (ValueError, IndexError) as error:
        raise EfdmError(f"{where}: an atom needs an element and three numbers, but has {line[:60]!r}.") from error
    if not np.isfinite([x, y, z]).all():
        raise EfdmError(f"{where}: a coordinate is NaN or infinite.")
    return _element(label, where), [x, y, z]


def _element(label: str, where: str) -> str:
    symbols, numbered = _symbols(), re.fullmatch(r"([A-Z][a-z]?)_?\d+", label)  # as in C1 or Cl12
    symbol = (numbered[1] if numbered else label).upper()
    if symbol not in symbols:
        raise EfdmError(f"{where}: {label!r} is not an element's symbol or atomic number.")
    return symbols[symbol]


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
