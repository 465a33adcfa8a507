"""One table, written in random combinations of forms, reads as the clean one does or is refused with the cause."""

import datetime
import json
import re

import numpy as np
import shapely
from hypothesis import event, given, settings
from hypothesis import strategies as st

from efdm_jax import EfdmError
from efdm_jax.data.events import ReadOptions, read_events


def angle(value, letters):
    minutes, seconds = divmod(round(3600 * abs(value)), 60)
    return f"{minutes // 60}°{minutes % 60:02}\u2032{seconds:02}\u2033{letters[value < 0]}"


def formatted(*forms):
    return lambda time: [time.strftime(form) for form in forms]


FORMATS = ["%Y-%m-%d %H:%M", "%Y%m%d%H%M", "%Y%m%d%H%M.00", "%Y%m%d%H%M%S000", "%y%m%d%H%M%S", "%Y%j%H%M", "%m%d%Y%H%M"]
FORMATS += ["%d-%b-%y %H:%M", "%m/%d/%y %H%M", "%Y%m%d_%H%M", "%Y-%m-%dT%H:%M/PT1H", "%Y-%m-%dT%H:%M/2025-01-01"]
TIMES = {form: formatted(form) for form in FORMATS} | {
    "date and clock": formatted("%Y/%m/%d", "%H:%M:%S.00"),
    "numbers": lambda time: [str(int(time.strftime(form))) for form in ("%m%d%Y", "%H%M")],
    "longer numbers": lambda time: [str(int(time.strftime(form))) for form in ("%Y%m%d", "%H%M%S")],
    "parts": formatted("%y", "%m", "%d", "%H%M"),
    "epoch": lambda time: [f"{time.replace(tzinfo=datetime.UTC).timestamp():.0f}"],
}
PLACES = {
    "plain": lambda x, y: [f"{x}", f"{y}"],
    "letters": lambda x, y: [f"{abs(x)}{'EW'[x < 0]}", f"{abs(y)}{'NS'[y < 0]}"],
    "minutes": lambda x, y: [angle(x, "EW"), angle(y, "NS")],
    "pair": lambda x, y: [f"({y}, {x})"],
    "wkt": lambda x, y: [f"POINT ({x} {y})"],
    "ewkt": lambda x, y: [f"SRID=4326;POINT({x} {y})"],
    "wkb": lambda x, y: [shapely.Point(x, y).wkb_hex],
}
CAUSES = "--dates=|--every=|cannot be read as a table|There is no column|size does not tell|holds text such as"


def as_text(rows, separator, header):
    def quoted(cell):
        return f'"{cell}"' if separator in cell else cell

    if header == "row names":
        rows = [rows[0], *([f'"{at}"', *row] for at, row in enumerate(rows[1:], 1))]
    rows = rows[header == "none" :]
    if separator == "aligned":
        rows = [[""] * (len(rows[-1]) - len(row)) + row for row in rows]
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        lines = ["".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in rows]
    else:
        lines = [separator.join(map(quoted, row)) for row in rows]
    if header == "#":
        lines = ["Made up", "#" + lines[0], *((" " * (separator == "aligned")) + line for line in lines[1:])]
    return "\n".join(lines) + "\n"


@settings(max_examples=150)
@given(
    st.integers(0, 2**32 - 1),
    st.sampled_from(list(TIMES)),
    st.sampled_from(list(PLACES)),
    st.sampled_from([",", "\t", ";", " ", "aligned"]),
    st.sampled_from(["plain", "#", "row names", "none"]),
    st.booleans(),
)
def test_a_table_is_never_read_differently(tmp_path_factory, seed, time_form, place_form, separator, header, strays):
    rng = np.random.default_rng(seed)
    start = datetime.datetime(1950, 1, 1) + datetime.timedelta(days=int(rng.integers(74 * 365)))
    minutes = np.sort(rng.integers(1440 * rng.choice([3, 20]), size=rng.integers(20, 60)))
    places = (rng.uniform([-170, -60], [170, 60]) + rng.normal(0, 0.5, (len(minutes), 2))).round(2)
    remarks = rng.choice(["a", '"b', 'c"'], len(minutes), p=[0.8, 0.1, 0.1] if strays else [1, 0, 0])
    times = [TIMES[time_form](start + datetime.timedelta(minutes=int(one))) for one in minutes]
    cells = [PLACES[place_form](*place) for place in places.tolist()]
    time, coords = [f"t{at}" for at in range(len(times[0]))], ["lon", "lat"] if len(cells[0]) == 2 else ["where"]
    names = [*time, "remark", *coords]
    rows = [names, *([*one, str(remark), *place] for one, remark, place in zip(times, remarks, cells, strict=True))]
    (path := tmp_path_factory.getbasetemp() / "any.txt").write_text(as_text(rows, separator, header))
    if header == "none":
        time, coords = ([str(1 + names.index(name)) for name in part] for part in (time, coords))
    try:
        options = ReadOptions(coords, time=",".join(time), every="day", with_time=True, empty="keep")
        found = read_events([str(path)], options)
    except EfdmError as error:
        event(f"refused: {str(error)[-60:]}")
        if not re.search(CAUSES, str(error)):
            raise
        return
    day = np.repeat(np.arange(len(found.sets)), list(map(len, found.sets))) + minutes[0] // 1440
    expected = np.column_stack([places, minutes % 1440 / 60, minutes // 1440])
    np.testing.assert_allclose(np.column_stack([np.concatenate(found.sets), day]), expected, atol=1e-8)
    assert f"from {(start + datetime.timedelta(minutes=int(minutes[0]))).date()} to" in json.dumps(found.notes)
