"""Shapefiles, GeoPackage and FlatGeobuf in and out, and KML in, through pyogrio."""

from __future__ import annotations

import contextlib
import functools
import logging
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl, require, shapely
from efdm_jax.tables.crs import crs_name
from efdm_jax.tables.files import replacing
from efdm_jax.tables.formats.archives import Member
from efdm_jax.tables.formats.arrays import array_column
from efdm_jax.tables.limits import check_bytes
from efdm_jax.tables.places import Layer, split_geometry
from efdm_jax.tables.table import Piece, Table

log = logging.getLogger(__name__)

_MAGIC = {b"\0\0\x27\x0a": ".shp", b"SQLite format 3\0": ".gpkg", b"fgb\x03": ".fgb"}
DRIVERS = {".shp": "ESRI Shapefile", ".gpkg": "GPKG", ".fgb": "FlatGeobuf"}
_NEEDED, _INDEXES = (".shx", ".dbf", ".prj", ".cpg"), (".qix", ".sbn", ".sbx")
SIDECARS = (*_NEEDED, *_INDEXES, ".qmd", ".qpj")
_LONGEST_FIELD = 10  # bytes, in a shapefile


def pyogrio() -> Any:
    return require("pyogrio", extra="gis")


def gis_suffix(start: bytes) -> str:
    return next((suffix for magic, suffix in _MAGIC.items() if start.startswith(magic)), "")


@contextlib.contextmanager
def _gdal(source: str, action: str, told: list[str]) -> Iterator[Any]:
    library = pyogrio()
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield library
    except (library.errors.DataSourceError, library.errors.DataLayerError, UnicodeError) as error:
        raise EfdmError(f"{source} cannot be {action} as a GIS file: {str(error).rstrip('.')}.") from error
    remarks = {f"{source}: {one.message}" for one in caught if one.category is RuntimeWarning}
    told += sorted(remarks - set(told))


@contextlib.contextmanager
def _on_disk(member: Member, suffix: str, siblings: Sequence[Member]) -> Iterator[Path]:
    """GDAL goes by the ending of a name, and wants a shapefile's parts side by side."""
    if member.path and member.path.suffix.lower() == suffix and "!" not in str(member.path):
        yield member.path.absolute()
        return
    stem = member.name.rpartition(".")[0].lower()
    parts = {ending: one for one in siblings for ending in _NEEDED if one.name.lower() == stem + ending}
    check_bytes(member.name, sum(one.size for one in (member, *parts.values())))
    with tempfile.TemporaryDirectory() as folder:
        for ending, part in (parts | {suffix: member}).items():
            Path(folder, f"data{ending}").write_bytes(part.whole())
        yield Path(folder, f"data{suffix}")


def gis_layers(member: Member, suffix: str, siblings: Sequence[Member], encoding: str) -> list[Layer]:
    def read(layer: int, fields: list[str], told: list[str], positions: Sequence[int]) -> Iterator[Piece]:
        chosen = [fields[position] for position in positions if position < len(fields)]
        with _on_disk(member, suffix, siblings) as path, _gdal(member.name, "read", told) as library:
            about, _, shapes, values = library.raw.read(
                path, layer, encoding or None, columns=chosen, datetime_as_string=True
            )
        columns = dict(zip(about["fields"], map(array_column, values), strict=True))
        yield [
            columns[fields[at]] if at < len(fields) else pl.Series(list(shapes), dtype=pl.Binary) for at in positions
        ]

    with _on_disk(member, suffix, siblings) as path, _gdal(member.name, "read", []) as library:
        count = len(library.list_layers(path))
        abouts = [library.read_info(path, layer, encoding or None, force_feature_count=True) for layer in range(count)]
    layers = []
    for layer, about in [one for one in enumerate(abouts) if one[1]["features"]] or enumerate(abouts):
        source, fields = member.name + f" (layer {about['layer_name']})" * (count > 1), list(about["fields"])
        told: list[str] = []
        names = [*map(str.strip, fields), *["geometry"] * bool(about["geometry_type"])]
        table = Table(source, names, about["features"], functools.partial(read, layer, fields, told), warnings=told)
        layers.append(Layer(table, len(fields) if about["geometry_type"] else None, crs_name(about["crs"])))
    return layers


def gis_ending(path: Path) -> str:
    """The one of `DRIVERS` that the name asks for, or none. A bare .zip holds a shapefile."""
    name = Path(path.name.lower())
    ending = name.with_suffix("").suffix if name.suffix == ".zip" else name.suffix
    return ending if ending in DRIVERS else ".shp" * (name.suffix == ".zip" and not ending)


def write_gis(path: Path, tables: Iterator[pl.DataFrame], coords: Sequence[str], crs: str) -> None:
    ending, zipped, told = gis_ending(path), path.suffix.lower() == ".zip", []  # type: ignore[var-annotated]
    stem = path.stem.removesuffix(ending) if zipped else path.stem
    # FlatGeobuf cannot be added to, and its index would sort the rows and refuse those of empty sets.
    tables, options = (iter([pl.concat(tables)]), {"SPATIAL_INDEX": "NO"}) if ending == ".fgb" else (tables, {})
    with replacing(path) as scratch, tempfile.TemporaryDirectory(prefix=scratch.name, dir=path.parent) as folder:
        for index, table in enumerate(tables):
            shapes, others = split_geometry(table, coords)
            names = _field_names(others.columns, told) if ending == ".shp" else others.columns
            with _gdal(str(path), "written", told) as library:
                library.raw.write(
                    str(Path(folder, f"data{ending}").absolute()),
                    shapely.to_wkb(shapes),
                    [column.to_numpy() for column in others],
                    names,
                    layer=None if ending == ".shp" else stem,
                    driver=DRIVERS[ending],
                    geometry_type="Point",
                    crs=crs or None,
                    encoding="UTF-8",
                    append=index > 0,
                    layer_options=options,
                )
        parts = {part.suffix: part for part in sorted(Path(folder).iterdir())}
        if zipped:
            with zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
                for suffix, part in parts.items():
                    archive.write(part, stem + suffix)
        else:
            shutil.move(parts[ending], scratch)
            for suffix in (*_NEEDED, *_INDEXES) if ending == ".shp" else ():
                path.with_suffix(suffix).unlink(missing_ok=True)
                if suffix in parts:
                    parts[suffix].replace(path.with_suffix(suffix))
    for remark in told:
        log.warning("%s", remark)


def _field_names(names: Sequence[str], told: list[str]) -> list[str]:
    short = [name.encode()[:_LONGEST_FIELD].decode(errors="ignore") for name in names]
    if len({name.lower() for name in short}) < len(short):
        raise EfdmError(
            f"A shapefile keeps ten letters of a name, too few to tell {', '.join(names)} apart. Use .gpkg."
        )
    cut = [f"{name} as {brief}" for name, brief in zip(names, short, strict=True) if name != brief]
    remark = f"A shapefile keeps ten letters of a name, so it has {', '.join(cut)}. A .gpkg file keeps them whole."
    told += [remark] * (bool(cut) and remark not in told)
    return short
