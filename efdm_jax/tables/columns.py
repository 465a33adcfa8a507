"""Telling the coordinate columns from a header."""

import re
from collections.abc import Sequence

from efdm_jax.errors import EfdmError

_LONGITUDE = re.compile(r"longitude|(?<![a-z])(lon|lng|long)$", re.IGNORECASE)
_LATITUDE = re.compile(r"latitude|(?<![a-z])lat$", re.IGNORECASE)


def geographic_axes(coords: Sequence[str]) -> tuple[int, int] | None:
    """Which coordinate is the longitude and which the latitude, by their names."""
    longitudes, latitudes = (
        [axis for axis, name in enumerate(coords) if pattern.search(name)] for pattern in (_LONGITUDE, _LATITUDE)
    )
    return (longitudes[0], latitudes[0]) if len(longitudes) == len(latitudes) == 1 else None


def guess_coords(columns: Sequence[str]) -> tuple[str, ...]:
    if not columns:
        raise EfdmError("The table has no column left for the coordinates.")
    return named_coords(columns) or tuple(columns)


def named_coords(columns: Sequence[str]) -> tuple[str, ...]:
    """One longitude and one latitude; or x, y and perhaps z; or none."""
    longitudes, latitudes = list(filter(_LONGITUDE.search, columns)), list(filter(_LATITUDE.search, columns))
    if len(longitudes) == len(latitudes) == 1 and longitudes != latitudes:
        return longitudes[0], latitudes[0]
    if longitudes and latitudes and longitudes != latitudes:
        raise EfdmError(
            f"Several columns could be the coordinates: {', '.join(longitudes + latitudes)}. "
            f"Name them, as in --coords={longitudes[0]},{latitudes[0]}."
        )
    by_lower = {column.lower(): column for column in columns}
    if "x" in by_lower and "y" in by_lower:
        return tuple(by_lower[axis] for axis in "xyz" if axis in by_lower)
    return ()


def axis_names(dim: int) -> tuple[str, ...]:
    return tuple("xyz"[:dim]) if dim <= 3 else tuple(f"x{axis + 1}" for axis in range(dim))


def hemisphere_columns(columns: Sequence[str]) -> list[str]:
    """Those whose names say that they hold the N, S, E or W of a coordinate."""
    return [
        name
        for name in columns
        if re.fullmatch(r"(?i)n\W?s|e\W?w|.*((\b|_|lat|lon)hemi|hemisph).*|l(at|on).*[\W_](dir\w*|ns|ew|ref)", name)
    ]
