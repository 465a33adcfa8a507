"""XYZ files: plain, extended, Tinker's and QM9's own."""

import re
from collections.abc import Iterator

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.molecules.screening import Molecule
from efdm_jax.molecules.toolkit import readings

_COUNT = re.compile(r"\s*([0-9]{1,9})(?:\s|$)")
_TINKER = re.compile(r"\s*1\s+[A-Za-z]\S*(?:\s+-?\d*\.\d+){3}\s+\d+")
_ATOM = re.compile(r"\s*\w[\w.'*]*(?:\s+[-+]?[\d.]+(?:[eEdD][-+]?\d+)?){3}(?:\s|$)")
_PAIR = re.compile(r"""(\w[\w.-]*)["']?\s*=\s*("[^"]*"|'[^']*'|\{[^}]*\}|\[[^=]*\]|[^\s;]+)""")
_QM9_FIELDS = ("A", "B", "C", "mu", "alpha", "homo", "lumo", "gap", "r2", "zpve", "U0", "U", "H", "G", "Cv")
_QM9_FOOTER = 3  # lines after the atoms in QM9's own files: frequencies, SMILES and InChI


def parse_xyz(text: str, source: str) -> Iterator[Molecule]:
    """Each frame is a count, a comment that may be missing, and a line per atom.

    An atom's name or number is left as it is, or as Z=6 where extended XYZ calls it an atomic number.
    """
    lines, at = text.removesuffix("\n").split("\n"), 0
    while at < len(lines):
        if lines[at].strip() in ("", ">"):  # ORCA puts that between frames
            at += 1
            continue
        if not (match := _COUNT.match(lines[at])) or len(re.findall(r"\s[-+]?\d*\.\d", lines[at])) >= 3:
            raise EfdmError(
                f"{source}, line {at + 1}: a frame must start with its number of atoms, not {lines[at][:40]!r}."
            )
        count, comment, where = int(match[1]), "".join(lines[at + 1 : at + 2]), f"{source}, line {at + 2}"
        keys = {name.lower(): value for name, value in _fields(comment).items()}
        if _TINKER.match(comment):
            first, columns = at + 1, (1, 2, "")
        else:
            bare = count and _ATOM.match(comment) and not _ATOM.match("".join(lines[at + count + 1 : at + count + 2]))
            first, columns = at + 2 - bool(bare), _columns(keys, where)
        if first + count > len(lines):
            raise EfdmError(f"{source} ends within the frame of {count} atoms that starts on line {at + 1}.")
        atoms = [_atom(lines[index], *columns, f"{source}, line {index + 1}") for index in range(first, first + count)]
        places = np.reshape([place for _, place in atoms], (-1, 3))
        labels, title = [label for label, _ in atoms], " ".join(lines[at:first])
        yield Molecule(labels, places, f"{source}, line {at + 1}", _cell(keys, where), title, _fields(comment))
        at = first + count + _QM9_FOOTER * comment.startswith("gdb ")


def _fields(comment: str) -> dict[str, str]:
    if comment.startswith("gdb "):
        return dict(zip(_QM9_FIELDS, comment.split()[2:], strict=False))
    return {name: value.strip("\"'") for name, value in _PAIR.findall(re.sub(r"\s*:\s*", ":", comment))}


def _columns(keys: dict[str, str], where: str) -> tuple[int, int, str]:
    """Where the element and the position stand, and the element's prefix. Columns are listed as name:type:width."""
    if "properties" not in keys:
        return 0, 1, ""
    starts, at = {}, 0
    for name, width in re.findall(r"(\w[^:]*):[SRIL]:(\d+)", keys["properties"]):
        starts[name.lower()], at = at, at + int(width)
    element = next((name for name in ("species", "element", "z", "numbers", "type") if name in starts), None)
    if not element or not starts.keys() & {"pos", "positions"}:
        raise EfdmError(f"{where}: the Properties of extended XYZ must hold species and pos.")
    return starts[element], starts["pos" if "pos" in starts else "positions"], "Z=" * (element in ("z", "numbers"))


def _cell(keys: dict[str, str], where: str) -> np.ndarray | None:
    """The vectors of the directions that are periodic, which with no `pbc` are all."""
    if "lattice" not in keys:
        return None
    numbers = np.array(re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", keys["lattice"]), float)
    flags = re.findall(r"\b[TF01]", keys.get("pbc", "T").upper())
    if len(numbers) not in (3, 9) or len(flags) not in (1, 3):
        raise EfdmError(f"{where}: a Lattice needs nine numbers, and pbc three of T or F.")
    cell = np.diag(numbers) if len(numbers) == 3 else numbers.reshape(3, 3)
    cell = cell[np.isin(flags, ["T", "1"]) & cell.any(axis=1)]
    return cell if len(cell) else None


def _atom(line: str, element: int, position: int, prefix: str, where: str) -> tuple[str, list[float]]:
    fields = line.split()
    try:
        # Exponents as Mathematica and Fortran write them.
        x, y, z = (float(re.sub(r"\*\^|[dD]", "e", field)) for field in fields[position : position + 3])
        label = fields[element]
    except (ValueError, IndexError) as error:
        raise EfdmError(f"{where}: an atom needs an element and three numbers, but has {line[:60]!r}.") from error
    if not np.isfinite([x, y, z]).all():
        raise EfdmError(f"{where}: a coordinate is NaN or infinite.")
    if not label.isdecimal() and not readings(label)[0]:
        raise EfdmError(f"{where}: {label!r} is not an element's symbol or atomic number.")
    return prefix * label.isdecimal() + label, [x, y, z]
