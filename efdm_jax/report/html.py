"""Self-contained pages: figures inside, no script, and no link to anything outside."""

import base64
import io
import warnings
from typing import Any, NamedTuple

import jinja2
import matplotlib
from matplotlib import font_manager
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text


def render(template: str, **values: Any) -> str:
    """Fill in a template, by its path within the package. All text is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("efdm_jax", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {
        "figure": lambda value: "n/a" if value is None else f"{value:.3g}",
        "whole": "{:,.0f}".format,
    }
    return environment.get_template(template).render(**values)


class Picture(NamedTuple):
    content: bytes
    ending: str

    @property
    def url(self) -> str:
        kind = "svg+xml" if self.ending == "svg" else self.ending
        return f"data:image/{kind};base64,{base64.b64encode(self.content).decode()}"


def picture(figure: Figure) -> Picture:
    """A PNG or, if the font lacks a letter of the labels, an SVG, whose text the viewer sets in fonts of its own."""
    image, letters = io.BytesIO(), font_manager.get_font(font_manager.findfont(FontProperties())).get_charmap()
    if all(ord(letter) in letters for text in figure.findobj(Text) for letter in text.get_text().replace("\n", "")):
        figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
        return Picture(image.getvalue(), "png")
    for points in figure.findobj(Collection):
        points.set_rasterized(True)
    with warnings.catch_warnings(), matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, format="svg", dpi=130, metadata={"Creator": None, "Date": None})
    return Picture(image.getvalue(), "svg")
