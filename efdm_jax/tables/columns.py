"""Telling the coordinate columns from a header."""

import re
from collections.abc import Sequence
from typing import Any

from efdm_jax.errors import EfdmError

_UNIT = r"(\s*[(\[].*[)\]]|[\s_]+(deg(rees)?|dd|[nuµμmck]?m|microns?|px|pix(els?)?))?$"
_LONGITUDE = re.compile(rf"(?i)longitude|(?<![a-z])(lon|lng|long){_UNIT}")
_LATITUDE = re.compile(rf"(?i)latitude|(?<![a-z])lat{_UNIT}")
_AXES = (("x", "y", "z"), ("easting", "northing"), ("east", "north"), ("ra", "dec"), ("eta", "phi"))
_POSITION = r"pos(ition)?|cent(roid|er|re)|loc(ation)?|coord(inate)?s?|global|local|utm|point|spatial|axis"
_DESCRIBES = r"sigma|\b(std|sd|err|uncert|prec|var|width|size|len|vel|speed|acc|force|b?box|min|max|drift|[vdsf]\b)"


def geographic_axes(coords: Sequence[str]) -> tuple[int, int] | None:
    """Which coordinate is the longitude and which the latitude, by their names."""
    longitudes, latitudes = (
        [axis for axis, name in enumerate(coords) if pattern.search(name)] for pattern in (_LONGITUDE, _LATITUDE)
    )
    return (longitudes[0], latitudes[0]) if len(longitudes) == len(latitudes) == 1 else None


def guess_coords(columns: Sequence[str]) -> tuple[str, ...]:
    """Those whose names say so; or the only one; or all, if they are numbered or lettered as axes are."""
    if not columns:
        raise EfdmError("The table has no column left for the coordinates.")
    stems = {re.sub(r"\d+$", "", name) for name in columns}
    axes = (len(stems) == 1 and (stems != {""} or len(columns) < 4)) or "".join(columns).lower() in "abcdefgh uvw"
    if not (named := named_coords(columns)) and not axes:
        raise EfdmError(f"Which of {', '.join(columns)} are the coordinates? Name them, as in --coords=a,b.")
    return named or tuple(columns)


def named_coords(columns: Sequence[str]) -> tuple[str, ...]:
    """One longitude and one latitude; or x, y and perhaps z, alone or in names that are otherwise alike; or none."""
    plain = [name for name in columns if not re.search(r"(?i)(err(or)?|uncertainty|accuracy|ref|dir)$", name)]
    longitudes, latitudes = list(filter(_LONGITUDE.search, plain)), list(filter(_LATITUDE.search, plain))
    if longitudes and latitudes and longitudes != latitudes:
        found = [(longitudes[0], latitudes[0])] if len(longitudes) == len(latitudes) == 1 else [longitudes, latitudes]
    else:
        found = _alike(columns)
    if len(found) > 1:
        names = ", ".join(name for one in found for name in one)
        raise EfdmError(f"Several columns could be the coordinates: {names}. Name them with --coords=a,b.")
    return tuple(found[0]) if found else ()


def _alike(columns: Sequence[str]) -> list[Any]:
    """Groups of names that differ only in their axis. Bare axes come first, and then those named as positions."""
    groups: dict[tuple[str, tuple[str, ...]], dict[str, str]] = {}
    for name in columns:
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|^[xyzXYZ](?=[A-Zcm\d]$|[A-Z][a-z]|(?i:pos|coo|cen|loc))", r"\g<0> ", name)
        words = re.findall(r"[^\W_]+", re.sub(f"(?i)(?<=.){_UNIT}", "", spaced).lower())
        for axes in (*_AXES, *[("0", "1", "2")] * bool(re.search(f"(?i){_POSITION}", name))):
            for axis in set(axes) & set(words):
                groups.setdefault((" ".join(word for word in words if word != axis), axes), {})[axis] = name
    ranked: dict[int, list[Any]] = {}
    for (rest, axes), names in groups.items():
        if set(axes[:2]) <= names.keys() and not re.search(_DESCRIBES, rest):
            rank = 3 * (axes in _AXES[3:]) + bool(rest) + (bool(rest) and not re.search(_POSITION, rest))
            ranked.setdefault(rank, []).append([names[axis] for axis in axes if axis in names])
    return ranked[min(ranked)] if ranked else []


def axis_names(dim: int) -> tuple[str, ...]:
    return tuple("xyz"[:dim]) if dim <= 3 else tuple(f"x{axis + 1}" for axis in range(dim))
