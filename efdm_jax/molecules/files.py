"""Molecules from .xyz, .sdf and .npz files. As a set, a molecule has a row (x, y, z, type) per atom, in ångström."""

import dataclasses
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from efdm_jax.data.collection import Collection, split_rows
from efdm_jax.errors import EfdmError
from efdm_jax.molecules.lengths import check_sense, interpreted, misfit_share
from efdm_jax.molecules.properties import add_properties, numeric_fields
from efdm_jax.molecules.screening import Molecule, joined, screen
from efdm_jax.molecules.toolkit import chem, element_of, quiet_rdkit
from efdm_jax.molecules.xyz import parse_xyz
from efdm_jax.sets import SetList, sizes_of
from efdm_jax.tables.formats.archives import Member, members
from efdm_jax.tables.formats.text import whole_text
from efdm_jax.tables.table import find_files

AXES = ("x", "y", "z")
_XYZ, _SDF = (".xyz", ".extxyz", ".allxyz"), (".sdf", ".sd", ".mol")
_NPZ_KEYS = ("charges", "atomic_numbers", "numbers", "nuclear_charges", "Z", "z"), ("positions", "R", "coords")
_MOST_MISFITS = 0.1


def read_molecules(patterns: Sequence[str], types: Sequence[str] = (), fields: Sequence[str] = ()) -> Collection:
    """`types` names the elements of type numbers: in order, or each as NUMBER=ELEMENT."""
    notes: list[str] = []
    molecules = [molecule for path in find_files(patterns) for molecule in read_file(path, types, notes)]
    warnings = screen(molecules)
    for molecule in molecules:
        check_sense(molecule)
    elements = np.array([element for molecule in molecules for element in molecule.elements], dtype=str)
    sizes = np.array([len(molecule.elements) for molecule in molecules])
    if not len(elements):
        raise EfdmError("None of these molecules has an atom.")
    found = collect(elements, np.concatenate([molecule.positions for molecule in molecules]), sizes)
    found.notes, found.warnings = found.notes + list(dict.fromkeys(notes)), warnings
    add_properties(found, numeric_fields(molecules, fields), fields)
    return found


def read_molecule_samples(path: Path, elements: tuple[str, ...]) -> SetList:
    """Molecules to be scored against a run that knows these elements."""
    molecules = read_file(path, (), [])
    if strange := sorted({element for molecule in molecules for element in molecule.elements} - set(elements)):
        raise EfdmError(f"{path} has atoms of {', '.join(strange)}, but this run knows only {', '.join(elements)}.")
    return [np.column_stack([one.positions, list(map(elements.index, one.elements))]) for one in molecules]


def read_fragment(source: Any, elements: tuple[str, ...]) -> np.ndarray:
    """From a file of one molecule, or a pair of its symbols and its positions."""
    if isinstance(source, str | os.PathLike):
        molecules = [one for path in find_files([os.fspath(source)]) for one in read_file(path, (), [])]
        if len(molecules) > 1:
            raise EfdmError(f"{source} holds {len(molecules):,} molecules. Give the fragment alone.")
        screen(molecules)
        source = molecules[0].elements, molecules[0].positions
    try:
        symbols, positions = [element_of(one, "The fragment") for one in source[0]], np.asarray(source[1], float)
        if positions.shape != (len(symbols), 3) or not symbols or not np.isfinite(positions).all():
            raise ValueError(f"there are {len(symbols)} symbols, and positions of shape {positions.shape}")
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise EfdmError(f"A fragment is a file, or its symbols and their finite (n, 3) positions: {error}.") from error
    if strange := sorted(set(symbols) - set(elements)):
        raise EfdmError(f"The fragment has {', '.join(strange)}, but this model knows only {', '.join(elements)}.")
    return np.column_stack([positions, list(map(elements.index, symbols))])


def collect(elements: np.ndarray, positions: np.ndarray, sizes: np.ndarray) -> Collection:
    """Centred molecules from the atoms of all of them. The types are hydrogen and then the rest by atomic number."""
    symbols, which = np.unique(elements, return_inverse=True)
    names = tuple(sorted({"H", *map(str, symbols)}, key=chem().GetPeriodicTable().GetAtomicNumber))
    types = np.array([names.index(symbol) for symbol in symbols])[which]
    owner = np.repeat(np.arange(len(sizes)), sizes)
    centres = np.stack([np.bincount(owner, axis, len(sizes)) for axis in positions.T], axis=-1)
    rows = np.column_stack([positions - centres[owner] / sizes[owner, None], types])
    notes = [] if "H" in symbols else ["These molecules have no hydrogens, nor will the samples: few will be stable."]
    return Collection(split_rows(rows, sizes), AXES, len(rows), notes=notes, types=names)


def from_typed_sets(given: Collection) -> Collection:
    """A caller's sets, whose types are named by their elements' symbols."""
    if len(given.coords) != 3 or not given.types or not all(name[:1].isalpha() for name in given.types):
        raise EfdmError('Molecules are a PointSets in 3-D with types, and `types` names them, as in types=("H", "C").')
    rows, symbols = np.concatenate(given.sets), np.array([element_of(name, "types") for name in given.types])
    found = collect(symbols[rows[:, 3].astype(int)], rows[:, :3], sizes_of(given.sets))
    if labelled := [column.name for column in given.covariates if column.levels]:
        raise EfdmError(f"The properties of molecules are numbers, and {labelled[0]!r} is not.")
    found.covariates, found.settings = given.covariates, given.settings
    return dataclasses.replace(found, parts=given.parts, notes=given.notes + found.notes, warnings=given.warnings)


def _suffix(name: str) -> str:
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", name.lower())).suffix


def holds_molecules(path: Path) -> bool:
    """A table of points may end in .xyz too, but it does not start with a count."""
    if _suffix(path.name) == ".npz" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return {"charges.npy", "positions.npy"} <= set(archive.namelist())
    if _suffix(path.name) not in _XYZ:
        return _suffix(path.name) in _SDF
    return any(member.start(100).split(b"\n")[0].strip().isdigit() for member in members(path))


def read_file(path: Path, types: Sequence[str], notes: list[str]) -> list[Molecule]:
    molecules: list[Molecule] = []
    for member in members(path):
        if member.kind == "npz":
            read = list(_parse_npz(member))
        elif _suffix(member.name) in _SDF + _XYZ:
            read = list((_parse_sdf if _suffix(member.name) in _SDF else parse_xyz)(whole_text(member), member.name))
        else:
            raise EfdmError(
                f"{member.name} is not a file of molecules. Give .xyz, .sdf, .mol or .npz files, compressed or not."
            )
        whole = list(map(joined, read))
        if torn := sum(one is not other for one, other in zip(read, whole, strict=True)):
            notes.append(f"{torn:,} molecule(s) of {member.name} crossed their periodic cell, and were joined.")
        molecules += _named(whole, member.name, types, notes)
    if not molecules:
        raise EfdmError(f"{path} holds no molecule.")
    return molecules


def _named(molecules: list[Molecule], source: str, elements: Sequence[str], notes: list[str]) -> list[Molecule]:
    """Numbers in the place of elements are the user's types, or else atomic numbers if the distances agree."""
    labels = {label for one in molecules for label in one.elements if label.removeprefix("Z=").isdecimal()}
    numbers, given = sorted(int(label) for label in labels if label.isdecimal()), {}
    advice = "If they are type numbers, name their elements in order, as in --elements=C,H,O."
    if elements and numbers:
        pairs = (one.rpartition("=") for one in elements)
        given = {key.strip() or str(at): name.strip() for at, (key, _, name) in enumerate(pairs, min(numbers[0], 1))}
        if missing := [number for number in map(str, numbers) if number not in given]:
            raise EfdmError(f"{source} has the type {', '.join(missing)}, for which --elements names no element.")
    plain = {label: str(int(label.removeprefix("Z="))) for label in labels}
    symbols = {
        at: element_of(given.get(own, own) if at.isdecimal() else own, source, advice) for at, own in plain.items()
    }
    named = [one._replace(elements=[symbols.get(label, label) for label in one.elements]) for one in molecules]
    counted = numbers and not elements and (numbers[-1] <= len(numbers) + 1 or 2 in numbers)
    if counted and misfit_share(named) > _MOST_MISFITS:
        listed = ", ".join(map(str, numbers)), ", ".join(element_of(str(number), source) for number in numbers)
        raise EfdmError(f"{source} has atoms numbered {listed[0]}, whose bonds are not those of {listed[1]}. {advice}")
    return interpreted(named, notes)


def _parse_npz(member: Member) -> Iterator[Molecule]:
    """EDM's layout, in which atomic numbers are padded with zeros. Frames of one molecule may share theirs."""
    try:
        with np.load(io.BytesIO(member.whole()), allow_pickle=False) as file:
            if not all(keys := [next((name for name in choices if name in file), "") for choices in _NPZ_KEYS]):
                raise ValueError(f"it has {', '.join(file) or 'no array'}")
            title = " ".join(str(file[name].astype(str)) for name in file if "unit" in name.lower())
            numbers, positions = file[keys[0]].astype(int), file[keys[1]].astype(float)
            numbers = np.broadcast_to(numbers.reshape(-1, positions.shape[1]), positions.shape[:2])
            sizes = file["num_atoms"].ravel() if "num_atoms" in file else (numbers > 0).sum(axis=1)
        if positions.shape[2:] != (3,) or not np.array_equal(sizes, (numbers > 0).sum(axis=1)):
            raise ValueError("num_atoms and the shapes do not agree")
        if not np.isfinite(positions[numbers > 0]).all():
            raise ValueError("a coordinate is NaN or infinite")
    except (ValueError, IndexError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise EfdmError(
            f"{member.name} cannot be read as molecules: {error}. Save `charges` (molecules, atoms), which are atomic "
            "numbers or 0, and `positions` (molecules, atoms, 3)."
        ) from error
    symbols = {number: element_of(str(number), member.name) for number in np.unique(numbers[numbers > 0]).tolist()}
    for index, (own, places) in enumerate(zip(numbers, positions, strict=True), start=1):
        elements = [symbols[one] for one in own[own > 0].tolist()]
        yield Molecule(elements, places[own > 0], f"{member.name}, molecule {index}", title=title)


def _parse_sdf(text: str, source: str) -> Iterator[Molecule]:
    """Only elements and positions are read, so the bonds need not make chemical sense."""
    records = re.split(r"^\$\$\$\$.*\n?", text, flags=re.MULTILINE)
    for number, record in enumerate(records[: len(records) - (not records[-1].strip())], start=1):
        where = f"{source}, molecule {number}"
        with quiet_rdkit():
            mol: Any = chem().MolFromMolBlock(record, sanitize=False, removeHs=False)
        if mol is None:
            raise EfdmError(f"{where} is not a whole record of an SD file. Mend or remove it.")
        elements = [element_of(atom.GetSymbol(), where) for atom in mol.GetAtoms()]
        with quiet_rdkit():
            mol.UpdatePropertyCache(strict=False)
        bare = sum(atom.GetNumImplicitHs() for atom in mol.GetAtoms() if atom.GetAtomicNum() == 6 and atom.GetDegree())
        fields = dict(re.findall(r"(?m)^>[^<\n]*<(.+?)>.*\n((?:.*\S.*\n?)*)", record.partition("M  END")[2]))
        places = mol.GetConformer().GetPositions() if elements else np.empty((0, 3))
        title = " ".join(
            [*(head := record.split("\n", 3)[:3]), *(fields[name] for name in fields if "unit" in name.lower())]
        )
        yield Molecule(elements, places, where, None, title, fields, head[1][20:22] == "3D", bare)
