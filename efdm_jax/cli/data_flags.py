"""The flags that choose a config and describe the data, shared by `train` and `inspect`."""

import ast
from typing import TYPE_CHECKING, Any

from absl import flags

from efdm_jax.errors import EfdmError
from efdm_jax.tables import DATE_FORMS

if TYPE_CHECKING:
    from ml_collections import ConfigDict

    from efdm_jax.data.collection import Collection

_PLAIN: tuple[str, ...] = (
    "set",
    "time",
    "every",
    "dates",
    "timezone",
    "decimal",
    "encoding",
    "empty",
    "outliers",
    "keep",
    "coords",
)
_PLAIN += ("marks", "covariates", "with_time", "window", "split", "test_from", "history")


def define(values: flags.FlagValues) -> None:
    into: dict[str, Any] = {"flag_values": values}
    flags.DEFINE_string(
        "config",
        None,
        "synthetic, trips, events (the default with --data), molecules, qm9 or a .py file. Options follow a colon: "
        "a method (efdm, fddm, idm, tddm, tddmv) and paper for the paper's recipe, as in synthetic:tddm,paper. "
        "--config.a.b=VALUE changes one setting.",
        **into,
    )
    flags.DEFINE_multi_string(
        "data", None, "A file of events or molecules (docs/files.md), a folder, or a quoted pattern", **into
    )
    flags.DEFINE_list(
        "coords", None, "The coordinate columns by name or number, or one that holds a geometry or a pair", **into
    )
    flags.DEFINE_string(
        "set",
        None,
        "The columns that name the set of a row; `file` is its file. Without it, each of several files is a set.",
        **into,
    )
    flags.DEFINE_string(
        "time",
        None,
        "The column of times by which rows form sets; or DATE,CLOCK; or YEAR,MONTH,DAY. Needs --every.",
        **into,
    )
    flags.DEFINE_enum("every", None, ["day", "week", "month"], "The period of one set.", **into)
    flags.DEFINE_list(
        "covariates", None, "Columns that describe a whole set, or weekday and month, which come from --time", **into
    )
    flags.DEFINE_list("marks", None, "Columns that describe a point. NAME:category takes numbers for labels", **into)
    flags.DEFINE_bool("with_time", None, "Learn when in its period each event falls.", **into)
    flags.DEFINE_string("window", None, "A GIS file of polygons, outside which there are no points.", **into)
    flags.DEFINE_list("bounds", None, "min_a,min_b,max_a,max_b: leave out the points outside this box", **into)
    flags.DEFINE_string("split", None, "A column that says train, validation or test (default: at random).", **into)
    flags.DEFINE_string("test_from", None, "Periods from this date on test, and those just before validate.", **into)
    flags.DEFINE_integer("history", None, "A set depends on so many periods before it, for `efdm forecast`.", **into)
    flags.DEFINE_float("keep", None, "The share of each set's points to keep.", **into)
    flags.DEFINE_enum("dates", None, DATE_FORMS, "How to read 1/2/20, or a time that is a number.", **into)
    flags.DEFINE_string(
        "timezone",
        None,
        "Where days are cut, as in Asia/Tokyo (default: the dates as written). UTC,Asia/Tokyo says too that times "
        "with no offset are in UTC.",
        **into,
    )
    flags.DEFINE_enum(
        "decimal", None, ["auto", "point", "comma"], "The decimal mark, where 1,234 leaves it open.", **into
    )
    flags.DEFINE_list("elements", None, "Of a file of molecules that has type numbers: C,H,O or 1=C,2=H,5=O", **into)
    flags.DEFINE_string("encoding", None, "Of text that is not Unicode or Windows-1252, such as cp1251.", **into)
    flags.DEFINE_string(
        "empty",
        None,
        "Periods with no rows: keep (all are empty sets), drop (none is), or the dates whose records are missing, as "
        "in 2020-03-24..2020-04-23,2020-06-02. By default they are empty sets, and a long, unusual run stops.",
        **into,
    )
    flags.DEFINE_enum(
        "outliers",
        None,
        ["auto", "drop", "keep"],
        "Rows that may be no events: placeholders, padding, flagged or unassigned rows, and repeats. "
        "By default the plain cases are left out, and a doubt stops.",
        **into,
    )


def resolve_config(values: flags.FlagValues, settings: list[str]) -> "ConfigDict":
    """The named config, changed by the --config.a.b flags and then by the data flags."""
    from efdm_jax.configs import find_config
    from efdm_jax.configs.settings import flatten, override

    config = find_config(values.config or "events")
    current = flatten(config)
    for setting in settings:
        key, _, text = setting.removeprefix("--config.").partition("=")
        override(config, {key: text if isinstance(current.get(key, ""), str) else _literal(key, text)})

    given = {f"data.{name}": values[name].value for name in _PLAIN if values[name].value is not None}
    if values.data:
        given["data.files"] = values.data
    if values.elements:
        if "elements" not in config.data:
            raise EfdmError("--elements names the type numbers of molecules. Add --config=molecules, or leave it out.")
        given["data.elements"] = values.elements
    if values.bounds is not None:
        given["data.bounds"] = box(values.bounds, "bounds")
    if values.data and config.data.source == "synthetic":
        raise EfdmError(f"--config={values.config} brings its own data. With --data, use --config=events.")
    override(config, given)
    return config


def read_data(config: "ConfigDict") -> "Collection":
    from efdm_jax.domains import DOMAINS
    from efdm_jax.molecules.files import holds_molecules
    from efdm_jax.tables.table import find_files

    if config.data.source == "events" and (found := list(filter(holds_molecules, find_files(config.data.files)))):
        raise EfdmError(f"{found[0]} seems to hold molecules. Add --config=molecules.")
    return DOMAINS.find(config.domain).read(config)


def box(bounds: list[str], name: str) -> list[float]:
    try:
        return [float(bound) for bound in bounds]
    except ValueError as error:
        raise EfdmError(f"--{name} must be numbers, min_a,min_b,max_a,max_b: {error}.") from error


def _literal(key: str, text: str) -> Any:
    try:
        return ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
    except (ValueError, SyntaxError) as error:
        raise EfdmError(f"--config.{key}= needs a number, True, False or a tuple, but has {text!r}.") from error
