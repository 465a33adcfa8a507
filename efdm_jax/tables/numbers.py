"""From cells to numbers, with decimal points or decimal commas, or as angles."""

from __future__ import annotations

import dataclasses

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl
from efdm_jax.tables.angles import read_angles
from efdm_jax.tables.table import MISSING, cells_as_text

_ORNAMENTS = {"\u2212": "-", "\u2013": "-", "°": "", "'": "", "\u2019": "", "\u00a0": "", "\u202f": ""}
_EXPONENT = r"(?:[eE][+-]?\d{1,3})?"  # which `STORED` is not
_WITH_POINT = rf"^[+-]?(?:[1-9]\d{{0,2}}(?:,\d{{3}})+|\d*)(?:\.\d*)?{_EXPONENT}$"
_WITH_COMMA = rf"^[+-]?(?:[1-9]\d{{0,2}}(?:\.\d{{3}})+|\d*)(?:,\d*)?{_EXPONENT}$"


@dataclasses.dataclass
class NumberReader:
    """Reads the numbers of one table, a piece at a time. 1,234 is settled by the values that read only one way."""

    source: str
    decimal: str  # auto, point or comma
    separator: str
    degrees: bool  # which never run to thousands
    angles: bool = True  # which only coordinates can be
    notes: list[str] = dataclasses.field(default_factory=list)
    _proven: set[str] = dataclasses.field(default_factory=set)
    _numbers: dict[str, int] = dataclasses.field(default_factory=dict)
    _words: dict[str, tuple[int, str]] = dataclasses.field(default_factory=dict)

    def read(self, columns: dict[str, pl.Series]) -> tuple[np.ndarray, np.ndarray]:
        """(rows, columns) floats, NaN where a cell has no number, and which of the cells are blank."""
        texts = {name: self._text(name, column) for name, column in columns.items() if not column.dtype.is_numeric()}
        readings = {name: self._readings(name, text) for name, text in texts.items()}
        values, blanks = [], []
        for name, column in columns.items():
            number = self._choose(name, texts[name], *readings[name]) if name in texts else column.cast(pl.Float64)
            blank = number.is_null()
            if name in texts and blank.any():
                blank = texts[name].str.to_lowercase().is_in(MISSING).fill_null(True)
                if len(words := texts[name].filter(number.is_null() & ~blank)):
                    count, example = self._words.get(name, (0, words[0]))
                    self._words[name] = count + len(words), example
            self._numbers[name] = self._numbers.get(name, 0) + number.count()
            values.append(number.to_numpy())
            blanks.append(blank.to_numpy())
        return np.stack(values, axis=-1), np.stack(blanks, axis=-1)

    def for_other_columns(self) -> "NumberReader":
        """One that starts from what the coordinates have shown of the decimal mark."""
        return NumberReader(
            self.source, self.decimal, self.separator, degrees=False, angles=False, _proven=set(self._proven)
        )

    def check(self, guessed: bool) -> None:
        for name, (count, example) in self._words.items():
            if count > self._numbers[name]:
                remedy = "Name the coordinate columns with --coords=a,b." if guessed else "Write numbers as in -85.75."
                raise EfdmError(f"{self.source}: column {name!r} holds text such as {example!r}, not numbers. {remedy}")

    def _text(self, name: str, column: pl.Series) -> pl.Series:
        if column.dtype.is_nested() or column.dtype == pl.Object:
            raise EfdmError(f"{self.source}: column {name!r} holds {column.dtype}. Name others with --coords.")
        return cells_as_text(column, stored=True)

    def _readings(self, name: str, text: pl.Series) -> tuple[pl.Series, pl.Series]:
        """Each cell with a decimal point, and with a decimal comma."""
        plain = text.cast(pl.Float64, strict=False)
        if plain.null_count() == text.null_count() and self._proven == {"point"} and self.decimal != "comma":
            return plain, plain
        if self._proven == {"comma"} and self.decimal != "point" and not text.str.contains(".", literal=True).any():
            comma = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
            if comma.null_count() == text.null_count():
                return comma, comma
        angle = pl.Series([None], dtype=pl.Float64)
        if self.angles and text.str.contains(r"(?i)[nsw]|e\D*$|^e|\d\s*[°º˚*d: -]\D*\d").any():
            value, written = read_angles(text.set(plain.is_not_null(), None), self.degrees, f"{self.source}: {name!r}")
            angle, text = value.set(~written, None), text.set(written, None)
            note = f"Hemisphere letters, minutes and seconds in {self.source} were turned into signed degrees."
            self.notes += [note] * (written.any() and note not in self.notes)
        text = (
            text.str.replace_many(_ORNAMENTS)
            .str.normalize("NFKC")
            .str.replace_all(r"(\d) (\d{3})", "$1$2")
            .str.strip_chars()
        )
        point = text.set(~text.str.contains(_WITH_POINT), None).str.replace_all(",", "", literal=True)
        comma = text.set(~text.str.contains(_WITH_COMMA), None).str.replace_many({".": "", ",": "."})
        point, comma = point.cast(pl.Float64, strict=False), comma.cast(pl.Float64, strict=False)
        for way, one, other in (("point", point, comma), ("comma", comma, point)):
            if (one.is_not_null() & other.is_null()).any():
                self._proven.add(way)
        return point.fill_null(plain).fill_null(angle), comma

    def _choose(self, name: str, text: pl.Series, point: pl.Series, comma: pl.Series) -> pl.Series:
        either = text.filter((point != comma) & point.is_not_nan())
        way = self._settle(name, either) if len(either) and self.decimal == "auto" else self.decimal
        note = f"The numbers in {self.source} were read with decimal commas (--decimal sets this)."
        if note not in self.notes and (way == "comma" or "comma" in self._proven):
            self.notes.append(note)
        return comma.fill_null(point) if way == "comma" else point.fill_null(comma)

    def _settle(self, name: str, either: pl.Series) -> str:
        commas = either.str.contains(",", literal=True)
        if self.degrees and commas.all() == commas.any():
            return "comma" if commas.all() else "point"
        if len(self._proven) == 1:
            return next(iter(self._proven))
        if not self._proven and not commas.any():
            return "point"
        if not self._proven and commas.all() and self.separator == ";":
            return "comma"
        raise EfdmError(
            f"{self.source}: {either[0]} in column {name!r} could have a decimal mark or a thousands mark, and the "
            "other values do not settle it. Add --decimal=point or --decimal=comma."
        )
