"""Places that take one column: a geometry, in any of its encodings, or a pair of numbers."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl, shapely
from efdm_jax.tables.columns import geographic_axes
from efdm_jax.tables.crs import could_be_degrees, crs_name, in_degrees, look_like_degrees
from efdm_jax.tables.numbers import NumberReader
from efdm_jax.tables.table import Piece, Table, cells_as_text, folded

Axes = tuple[list["pl.Series"], np.ndarray | None]  # and the row of each point, if a row may have several
GEOGRAPHIC, PLANAR = ("longitude", "latitude", "altitude"), ("x", "y", "z")
PAIR_ORDERS = (":latlon", ":lonlat", ":xy")
_SRID = r"(?i)^SRID=(\d+);\s*"
_WKT = r"(?i)^(SRID=\d+;)?\s*(MULTI)?(POINT|LINESTRING|POLYGON|GEOMETRYCOLLECTION)\b"
_HEX = r"^(\\x|0x)?0[01]([0-9a-fA-F]{2}){8,}$"
_GEOJSON = r'^\{.*"coordinates"'
_ENCLOSED = r"(?s)^(?:.*\n)?\s*[(\[{]([^()\[\]]*)[)\]}]$"  # an address may stand on the lines before
_HALVES = (
    r"^([NSEW].*?)[\s,;/]+([NSEW].*)$",
    r"^(.*?\d\W*[NSEW])[\s,;/]*(\d.*[NSEW])$",
    r"^(.+?)\s*(?:[;/]|,\s)\s*(.+)$",
    r"^([^,]+),([^,]+)$",
    r"^(\S+)\s+(\S+)$",
)
_THREE = r"^([-+.\d]+)(?:, *([-+.\d]+),|; *([-+.\d]+);| +([-+.\d]+) ) *([-+.\d]+)$"
# 42,5 and 1 234 are one number each.
_SURELY_TWO = r"^[(\[{]|[)\]]$|\d.*(;|,\s).*\d|\.\d.*[,\s/].*\.\d|[NSEW].*[NSEW]|\d[,\s]\s*-\d"
_SAMPLE = 2000


class Layer(NamedTuple):
    """A table as a GIS format holds it."""

    table: Table
    geometry: int | None  # the position of that column
    crs: str | None  # None if the format presumes degrees, and the file states nothing
    axes: Sequence[str] = ()  # their names, where the file gives them


def geometry_columns(coords: Sequence[str]) -> list[str]:
    if len(coords) < 2:
        raise EfdmError("A geometry needs two coordinates, and these points have one. Use a plain table.")
    return [coords[axis] for axis in geographic_axes(coords) or (0, 1)]


def split_geometry(table: pl.DataFrame, coords: Sequence[str]) -> tuple[np.ndarray, pl.DataFrame]:
    """The points, with None for the row of an empty set, and the other columns."""
    places = table[axes := geometry_columns(coords)].to_numpy()
    shapes = shapely.points(places)
    shapes[np.isnan(places).any(axis=1)] = None
    return shapes, table.drop(axes)


def named_as(table: Table, coords: Sequence[str]) -> Table:
    """A geometry has no names for its axes, so it stands for those of a run's `coords` that the table lacks."""
    if not table.made_from or len(coords) < 2:
        return table
    names = list(table.names)
    for own, name in zip(table.coords, geometry_columns(coords), strict=False):
        if not table.matches(name):
            names[table.position(own)] = name
    return dataclasses.replace(table, names=names)


def with_axes(table: Table, position: int, names: Sequence[str], axes: Callable[[pl.Series], Axes], crs: str) -> Table:
    """The table with more columns, which are made from one. They take the place of any of the same name."""
    stored = len(table.names)

    def read(positions: Sequence[int]) -> Iterator[Piece]:
        needed = list(dict.fromkeys([position, *(one for one in positions if one < stored)]))
        for piece in table.read(needed):
            made, rows = axes(piece[0])
            own = dict(zip(needed, piece if rows is None else [part.gather(rows) for part in piece], strict=True))
            yield [own[one] if one < stored else made[one - stored] for one in positions]

    kept = ["" if at == position or name in names else name for at, name in enumerate(table.names)]
    made = {"coords": tuple(names[:2]), "crs": crs, "made_from": (folded(table.names[position]), "geometry", "geom")}
    return dataclasses.replace(table, names=[*kept, *names], read=read, **made)  # type: ignore[arg-type]


def with_geometry(
    table: Table, position: Any, crs: str | None, own: Sequence[str] = (), degrees: bool = False
) -> Table:
    """A third coordinate is there for --coords to name."""
    if crs is None and not own:
        [cells] = next(table.read([position]))
        x, y, _ = _points(table.source, _sample(cells))[0].T
        degrees = look_like_degrees(x, y, presumed=True)
    names = own or (GEOGRAPHIC if degrees or in_degrees(crs or "") else PLANAR)
    told = f"The points of {table.source} have a third coordinate, which --coords={','.join(names)} takes too."

    def axes(cells: pl.Series) -> Axes:
        places, rows = _points(table.source, cells)
        if told not in table.notes and np.nan_to_num(places[:, 2]).any():
            table.notes.append(told)
        return [pl.Series(axis, nan_to_null=True) for axis in places.T], rows

    made = with_axes(table, position, names, axes, crs or "")
    return dataclasses.replace(made, coords=table.coords, made_from=()) if own else made


def _sample(cells: pl.Series) -> pl.Series:
    return cells.drop_nulls().gather_every(len(cells) // _SAMPLE + 1)


def shapes_of(cells: pl.Series) -> np.ndarray:
    """From WKB, or text in WKT, EWKT, hexadecimal WKB or GeoJSON. None stands for what is blank or broken."""
    if cells.dtype == pl.Binary:
        return shapely.from_wkb(np.fromiter(cells.to_list(), object, len(cells)), on_invalid="ignore")
    text, shapes = cells_as_text(cells), np.full(len(cells), None)
    for pattern, decode in ((_WKT, shapely.from_wkt), (_HEX, shapely.from_wkb), (_GEOJSON, shapely.from_geojson)):
        rows = text.str.contains(pattern).fill_null(False)
        bare = text.filter(rows).str.replace(_SRID, "").str.replace(r"^(\\x|0x)", "")
        shapes[rows.to_numpy()] = decode(bare.to_numpy(), on_invalid="ignore")
    return shapes


def _points(source: str, cells: pl.Series) -> tuple[np.ndarray, np.ndarray | None]:
    """(points, 3), with NaN for a row that has none, and the row of each."""
    if cells.dtype.is_nested():  # GeoArrow's own points
        rows = None
        if isinstance(cells.dtype, pl.List):
            frame = cells.alias("point").to_frame().with_row_index().explode("point", empty_as_null=True)
            cells, rows = frame["point"], frame["index"].to_numpy()
        if not isinstance(cells.dtype, pl.Struct):
            raise EfdmError(f"{source} has a geometry that is not a point. Keep only points, or use centroids.")
        fields = cells.struct.unnest()
        return np.column_stack([fields.get_column(axis, default=fields["x"] * np.nan) for axis in PLANAR]), rows
    shapes = shapes_of(cells)
    kinds = shapely.get_type_id(shapes)
    if len(others := shapes[~np.isin(kinds, (-1, shapely.GeometryType.POINT, shapely.GeometryType.MULTIPOINT))]):
        raise EfdmError(f"{source} has a {others[0].geom_type}, not a point. Keep only points, or use centroids.")
    places, rows = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    none = np.flatnonzero(np.bincount(rows, minlength=len(shapes)) == 0)
    at = np.searchsorted(rows, none)
    return np.insert(places, at, np.nan, axis=0), np.insert(rows, at, none)


def without_order(request: str) -> str:
    """The name of the column in a request such as Location:lonlat."""
    return re.sub(f"({'|'.join(PAIR_ORDERS)})$", "", request)


def with_places(table: Table, requests: Sequence[str]) -> Table | None:
    """The table with coordinates from the one of these columns that holds places, if there is one."""
    names = list(map(without_order, requests))
    positions = [table.position(name) for name in names]
    piece = next((piece for piece in table.read(positions) if len(piece[0])), [])
    found = {}
    for request, name, position, cells in zip(requests, names, positions, piece, strict=False):
        cells, order = _sample(cells), request.removeprefix(name)
        if made := _geometry(table, position, cells, order) or _pair(table, position, cells, order):
            found[name] = made
    if len(found) > 1:
        raise EfdmError(
            f"Several columns hold places: {', '.join(found)}. Name one, as in --coords={next(iter(found))}."
        )
    for placed, note in found.values():
        table.notes.append(note)
        return placed
    return None


def _geometry(table: Table, position: int, cells: pl.Series, order: str) -> tuple[Table, str] | None:
    if cells.dtype not in (pl.String, pl.Binary) or not len(cells):
        return None
    shapes = shapes_of(cells)
    if 2 * shapely.is_geometry(shapes).sum() <= (
        len(cells) if cells.dtype == pl.Binary else cells_as_text(cells).count()
    ):
        return None
    codes = set(shapely.get_srid(shapes).tolist()) - {0, -1}
    if cells.dtype == pl.String:
        codes |= set(cells.str.strip_chars().str.extract(_SRID).drop_nulls().cast(pl.Int64)) - {0}
    if len(codes) > 1:
        raise EfdmError(f"{table.source} mixes the coordinate systems {sorted(codes)}. Convert its points to one.")
    crs = crs_name(f"EPSG:{codes.pop()}") if codes else ""
    degrees = order == ":lonlat" if order else not crs and look_like_degrees(*shapely.get_coordinates(shapes).T)
    made = with_geometry(table, position, crs, degrees=degrees)
    return made, f"Column {table.names[position]!r} holds a geometry, which gives {' and '.join(made.coords)}."


def _parts(cells: pl.Series) -> list[pl.Series]:
    """The two values in each cell, and any third."""
    if cells.dtype.is_nested():
        pairs = cells.cast(pl.List(pl.Float64))
        return [pairs.list.get(at, null_on_oob=True) for at in range(3)]
    text = cells_as_text(cells)
    inner = text.str.extract(_ENCLOSED).str.strip_chars().fill_null(text)
    third, inner = inner.str.extract(_THREE, 5), inner.str.replace(_THREE, "$1; $2$3$4")
    found = [inner.str.extract_groups(pattern).struct.unnest() for pattern in _HALVES]
    unread = text.str.replace(r"^(.*\d)", "[$1]")  # so that a lone number is not taken for both
    return [pl.select(pl.coalesce(*(one.to_series(at) for one in found), unread)).to_series() for at in (0, 1)] + [
        third
    ]


def _pair(table: Table, position: int, cells: pl.Series, order: str) -> tuple[Table, str] | None:
    """In degrees, latitude comes first, unless the letters, the range, the name or square brackets say otherwise."""
    if isinstance(cells.dtype, pl.List | pl.Array) and cells.dtype.inner.is_numeric():
        text = "[" + cells.cast(pl.List(pl.String)).list.join(", ") + "]"
    elif cells.dtype == pl.String:
        text = cells_as_text(cells).drop_nulls()
    else:
        return None
    if not len(text) or not (order or 2 * text.str.contains(_SURELY_TWO).sum() > len(text)):
        return None
    (*halves, third), name = _parts(text), table.names[position]
    try:
        numbers, _ = NumberReader(table.source, "auto", table.separator, True).read(dict(enumerate(halves)))  # type: ignore[arg-type]
    except EfdmError:
        return None
    if 2 * np.isfinite(numbers).all(axis=1).sum() <= len(text):
        return None
    stated = text.str.contains("°").any() or re.search(r"(?i)gps|\bgeo|wgs", name)
    axes = {":lonlat": numbers.T, ":latlon": numbers.T[::-1]}
    hints = {
        ":latlon": halves[0].str.contains("[NS]").any() or re.search(r"(?i)lat.*l(on|ng)", name),
        ":lonlat": halves[0].str.contains(r"[EW](\D|$)|^[EW]").any() or re.search(r"(?i)l(on|ng).*lat", name),
    }
    usual = list(axes)[:: 1 if text[0].startswith("[") or re.search(r"(?i)x\W?y", name) else -1]
    evident = [one for one in usual if stated or look_like_degrees(*axes[one])]
    order = order or next((one for one in (*filter(hints.get, hints), *evident) if could_be_degrees(*axes[one])), ":xy")
    names, taken = PLANAR if order == ":xy" else GEOGRAPHIC, (1, 0, 2) if order == ":latlon" else (0, 1, 2)
    made = with_axes(table, position, names, lambda cells: (list(map(_parts(cells).__getitem__, taken)), None), "")
    made.swapped = order == ":latlon"
    made.coords = names if order == ":xy" and not third.has_nulls() else made.coords
    others = " or ".join(f"--coords={name}{one}" for one in PAIR_ORDERS if one != order)
    written = ", ".join(names[at] for at in taken[: len(made.coords)])
    return made, f"Column {name!r} was read as ({written}); {others} changes that."
