"""The numbers that come with molecules, such as the fields of an SD file."""

from collections.abc import Sequence

import numpy as np

from efdm_jax.data.collection import Collection
from efdm_jax.errors import EfdmError, unknown
from efdm_jax.libraries import pl
from efdm_jax.molecules.screening import Molecule
from efdm_jax.tables.attributes import Column

_MOST_UNASKED = 12


def numeric_fields(molecules: Sequence[Molecule], asked: Sequence[str]) -> dict[str, np.ndarray]:
    """Those that are numbers in most molecules, and any that are `asked` for. A blank, or n/a, is NaN."""
    found = {}
    for name in dict.fromkeys(name for molecule in molecules for name in molecule.fields):
        cells = pl.Series([molecule.fields.get(name, "").strip() for molecule in molecules], dtype=pl.String)
        values = cells.str.replace(r"\*\^|[dD]", "e").cast(pl.Float64, strict=False).to_numpy()
        blank = cells.str.contains(r"(?i)^(|n/?a|nan|none|null|-)$").to_numpy()
        if (wrong := ~np.isfinite(values) & ~blank).any() and name in asked:
            at = int(wrong.argmax())
            raise EfdmError(f"{molecules[at].where} has {cells[at][:40]!r} for {name}, which must be a number.")
        if name in asked or (not wrong.any() and blank.mean() <= 0.5):
            found[name] = values
    return found


def add_properties(found: Collection, table: dict[str, np.ndarray], asked: Sequence[str]) -> None:
    """Those that were asked for, or else all that vary."""
    if missing := [name for name in asked if name not in table]:
        raise unknown("numeric field", missing[0], table)
    varying = [name for name, values in table.items() if len(np.unique(values[~np.isnan(values)])) > 1]
    if steady := [name for name in asked if name not in varying]:
        raise EfdmError(f"{steady[0]} does not vary among these molecules. Leave it out.")
    if names := list(dict.fromkeys(asked)) or varying[:_MOST_UNASKED]:
        found.covariates, found.incidental = tuple(map(Column, names)), not asked
        found.settings = np.column_stack([table[name] for name in names])
    if not asked and len(varying) > len(names):
        found.notes.append(f"Of {len(varying)} numeric fields, the first {len(names)} are kept (--covariates chooses).")
