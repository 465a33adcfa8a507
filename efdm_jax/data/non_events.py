"""Rows that are no events: flagged ones, those of no set, padding, and the repeats where two downloads overlap.

Plain cases are left out and counted. A doubt stops the command, and `--outliers` decides it.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from efdm_jax.data.collection import Collection
from efdm_jax.data.placeholders import CODES
from efdm_jax.data.rows import FIRST, FLAGS, IDS, JOINT, ReadOptions, Rows
from efdm_jax.errors import EfdmError
from efdm_jax.libraries import pl

_TRUTH = dict.fromkeys(["true", "t", "yes", "y", "1", "1.0"], True)
_TRUTH |= dict.fromkeys(["false", "f", "no", "n", "0", "0.0"], False)
_NO_SET = re.compile(r"(un|not|non?)[\W_]?(assigned|labell?ed|clustered|tracked|cell)|#?n/?a|<na>|nan|null|\\n")
_PERHAPS_NO_SET = r"none|background|noise|unknown|missing|undefined|extracellular|outside|-|\?|-(1|99+)(\.0)?"
_TOTAL = rf"(?i)(^|{JOINT})((grand |sub)?totals?|sum|mean|average|median|sd|min|max):?($|{JOINT})"
_MOMENT = 60  # seconds, by which a revised catalogue may move an event


class Finding(NamedTuple):
    rows: np.ndarray  # a mask
    reason: str
    plain: bool
    in_set: bool = True  # their set exists, and is empty if it has no others


def set_aside(rows: Rows, usable: np.ndarray, options: ReadOptions, found: Collection) -> tuple[np.ndarray, np.ndarray]:
    """The rows that stay usable, and those that are left out but vouch for their set."""
    vouching, usable = np.zeros_like(usable), usable.copy()
    rules = (_flagged, _repeated) if options.time else (_totals, _unassigned, _flagged, _padding, _repeated)
    for rule in rules if options.outliers != "keep" else ():
        for unwanted, reason, plain, in_set in rule(rows, usable, options):
            if not (unwanted := unwanted & usable).any():
                continue
            if not plain and options.outliers == "auto":
                raise EfdmError(
                    f"{unwanted.sum():,} row(s) may be no events ({reason}). {rows.title(int(unwanted.argmax()))} is "
                    "the first. Add --outliers=drop to leave them out, or --outliers=keep if they are real."
                )
            found.count_dropped(reason, unwanted.sum())
            usable &= ~unwanted
            vouching |= unwanted & in_set
    return usable, vouching


def _flagged(rows: Rows, usable: np.ndarray, options: ReadOptions) -> Iterator[Finding]:
    for name, cells in rows.beside.items():
        if (match := FLAGS.fullmatch(name)) and (text := cells.str.to_lowercase()).is_in([*_TRUTH, "na", "nan"]).all():
            bad = bool(match["bad"] or match["perhaps_bad"])
            unwanted = text.is_in([word for word, truth in _TRUTH.items() if truth == bad]).fill_null(False).to_numpy()
            plain = bool(match["good"] or match["bad"]) and not unwanted[usable].all()
            yield Finding(unwanted, f"flagged, as {name} is {str(bad).lower()}", plain)


def _totals(rows: Rows, usable: np.ndarray, options: ReadOptions) -> Iterator[Finding]:
    """One of a table's last rows, which alone has such a word as its label or in its first cell."""
    ends = np.array([*(start for start, _ in rows.starts[1:]), len(usable)])
    last = np.unique((ends[:, None] - np.arange(1, 6)).clip(0))
    labels = rows.labels.gather(pl.Series(rows.keys[last] - 1, nan_to_null=True).cast(pl.Int64))
    unwanted = np.zeros_like(usable)
    for words in (labels, rows.beside[FIRST].gather(last) if FIRST in rows.beside else labels):
        lone = words.to_frame("word").select(pl.len().over("word") <= len(ends)).to_series()
        unwanted[last] |= (words.str.contains(_TOTAL) & lone).fill_null(False).to_numpy()
    yield Finding(unwanted, "a total or a summary below the table", plain=True, in_set=False)


def _unassigned(rows: Rows, usable: np.ndarray, options: ReadOptions) -> Iterator[Finding]:
    """Segmentations and clusterings put the rest under 0 or -1, which then far outgrows every set."""
    part = rows.labels.str.split(JOINT).list.last()  # an earlier part names a group, such as the treatment "none"
    words = part.filter(part.str.contains(f"(?i)^({_NO_SET.pattern}|{_PERHAPS_NO_SET})$")).unique().sort().to_list()
    odd = part.filter(~part.str.contains(r"\d")).unique().to_list()  # the one word among numbered labels
    for label in dict.fromkeys([*words, *odd * (len(odd) == 1), *["0"] * ("0" in part)]):
        ranks, own = np.nan_to_num(rows.keys).astype(np.int64), (part == label).to_numpy()
        sizes, others = np.bincount(ranks[usable], minlength=len(part) + 1)[1:], part.filter(~own)
        large = len(others) >= 5 and np.median(sizes[own]) > 2 * sizes[~own].max()
        signed = label[-1].isdigit() and others.str.starts_with("-").any()
        if len(others) and not signed and (label in words or (large and options.set)):
            country = label == "NA" and others.str.contains("^[A-Z]{2}$").all()
            plain = (_NO_SET.fullmatch(label.lower()) and not country) or (large and label.startswith("-"))
            yield Finding(np.append(False, own)[ranks], f"labelled {label}, so in no set", bool(plain), in_set=False)


def _padding(rows: Rows, usable: np.ndarray, options: ReadOptions) -> Iterator[Finding]:
    """Rows of one filler value. Real points at the origin do not always come last, nor fill sets to one size."""
    first = rows.points[:, 0]
    alike = usable & (rows.points == first[:, None]).all(axis=1)
    alike[alike] = np.isin(np.abs(first[alike]), [0, *CODES]) | (first[alike] == -1)
    for value in np.unique(first[alike]):
        filler, ranks = alike & (first == value), np.nan_to_num(rows.keys).astype(np.int64)
        real, sizes = np.flatnonzero(usable & ~filler), np.bincount(ranks[usable])
        counts, last_real = np.bincount(ranks[filler], minlength=len(sizes))[sizes > 0], np.full(len(sizes), -1)
        if not len(real) or counts.sum() < 3 or (counts == 1).all():
            continue
        last_real[ranks[real]] = real
        even, reason = len(counts) > 1 and not np.ptp(sizes[sizes > 0]), f"padding, as all values are {value:g}"
        if (np.flatnonzero(filler) > last_real[ranks[filler]]).all():
            yield Finding(filler, reason, even or (counts > 1).sum() > 1)
        elif even and counts.max() > 1 and 2 * len(np.unique(rows.points[real], axis=0)) > len(real):
            yield Finding(filler, reason, False)


def _repeated(rows: Rows, usable: np.ndarray, options: ReadOptions) -> Iterator[Finding]:
    """Events may coincide, so it takes an id to be sure. The later row stays, as it may have been revised."""
    for name in filter(IDS.fullmatch, rows.beside):
        early, late = _same_ids(rows.beside[name], usable)
        if len(early):
            tables, sample = rows.tables(), rows.points[usable][:: usable.sum() // 10_000 + 1]
            across = tables[early] != tables[late]
            apart, wait = np.abs(rows.points[early] - rows.points[late]), np.abs(rows.keys[early] - rows.keys[late])
            near = (apart <= 0.02 * np.ptp(sample, axis=0) * across[:, None]).all(axis=1)
            near &= wait <= _MOMENT * across * bool(options.time)
            if near.mean() < 0.8:  # it numbers the rows of each file, or names a station or a vehicle
                continue
            for which, plain in ((across, True), (near, False)):
                unwanted = np.isin(np.arange(len(usable)), early[which])
                yield Finding(unwanted, f"a duplicate, with the same {name} as a later row", plain)
        if not rows.beside[name].has_nulls():
            return
    if len(rows.starts) > 1 and options.time:
        yield Finding(_in_overlap(rows, usable), "a duplicate of a row in a file that overlaps in time", False)


def _same_ids(ids: pl.Series, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows whose id comes again, and the next row with it."""
    hashes = ids.fill_null(0).to_numpy()
    ordered = np.sort(hashes)
    twice = pl.Series(ordered[1:][(ordered[1:] == ordered[:-1]) & (ordered[1:] != 0)])
    at = np.flatnonzero(ids.is_in(twice.implode()).fill_null(False).to_numpy() & usable)
    at = at[np.argsort(hashes[at], kind="stable")]
    same = np.flatnonzero(np.diff(hashes[at]) == 0)
    return at[same], at[same + 1]


def _in_overlap(rows: Rows, usable: np.ndarray) -> np.ndarray:
    """Rows whose time and place a later table has too, if that holds for most rows of the time that both cover."""
    unwanted, tables = np.zeros_like(usable), rows.tables()
    parts = [at for at in np.split(np.flatnonzero(usable), np.flatnonzero(np.diff(tables[usable])) + 1) if len(at)]
    first, last = (np.array([end(rows.keys[at]) for at in parts]) for end in (np.min, np.max))
    hashes = None
    for one, own in enumerate(parts):
        for other in np.flatnonzero((first <= last[one]) & (last >= first[one]) & (np.arange(len(parts)) > one)):
            if hashes is None:
                hashes = pl.DataFrame(np.column_stack([rows.keys, rows.points])).hash_rows().to_numpy()
            within = own[(rows.keys[own] >= first[other]) & (rows.keys[own] <= last[other])]
            if 2 * (twice := np.isin(hashes[within], hashes[parts[other]])).sum() > len(within):
                unwanted[within[twice]] = True
    return unwanted
