"""Users' labels stand in the figures whole, in any script."""

from xml.etree import ElementTree

import numpy as np
import pytest

from efdm_jax.report import html
from efdm_jax.report.figures import Extent, density_maps, wrapped
from efdm_jax.report.process_figures import mark_laws, sizes_by_covariate
from efdm_jax.tables.attributes import Column

LONG = tuple(f"Motor vehicle collision with injuries, where the driver {end}" for end in ("left", "stayed", "x" * 70))
JAPANESE = ("東京都千代田区丸の内一丁目の自転車駐輪場（北口・地下二階）", "大阪", "<script>$\\x$\x07")  # noqa: RUF001


def letters(text):
    return "".join(text.replace("\x07", "").split())


def figures_of(levels):
    columns, values = [Column(levels[0], levels)], np.arange(3.0)[:, None]
    return mark_laws(columns, [values] * 3), sizes_by_covariate(columns, [(values, np.arange(3))] * 3)


def test_wide_letters_count_twice():
    assert wrapped("東京都千代田区 one two", 8) == "東京都千\n代田区\none two"


def test_long_labels_are_whole_and_apart_and_inside_the_figure():
    for figure in figures_of(LONG):
        assert html.picture(figure).ending == "png"
        figure.draw_without_rendering()
        labels = figure.axes[0].get_yticklabels()
        assert [letters(label.get_text()) for label in labels] == list(map(letters, LONG))
        boxes = [label.get_window_extent() for label in labels]
        assert [box.count_overlaps(boxes) for box in boxes] == [1] * 3
        assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)


@pytest.mark.filterwarnings("error")
def test_letters_that_the_font_lacks_stay_text(rng):
    sets = [rng.normal(size=(9, 2))]
    maps = density_maps(sets, sets, sets, Extent.around(sets, JAPANESE[:2]))
    for figure, labels in (*((one, JAPANESE) for one in figures_of(JAPANESE)), (maps, JAPANESE[:2])):
        picture = html.picture(figure)
        assert picture.url.startswith("data:image/svg+xml;base64,")
        texts = ElementTree.fromstring(picture.content).iter("{http://www.w3.org/2000/svg}text")
        shown = letters("".join("".join(text.itertext()) for text in texts))
        assert all(letters(label) in shown for label in labels)
