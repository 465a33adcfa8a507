"""Self-contained pages: figures inside, no script, and no link to anything outside."""

import base64
import io
from typing import Any

import jinja2
from matplotlib.figure import Figure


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


def png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return image.getvalue()


def data_url(image: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(image).decode()
