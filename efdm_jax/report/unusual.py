"""The page of `efdm score`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from efdm_jax.evaluation.unusual import Unusual
from efdm_jax.report import figures, html
from efdm_jax.sets import SetList, sizes_of

_SHOWN, _LISTED, _LABEL = 4, 20, 24


def gallery(sets: SetList, labels: Sequence[str], unusual: Unusual, coords: tuple[str, ...]) -> Figure:
    """The most unusual sets, those that are so for their arrangement, and some of middling rank."""
    order, extent = np.argsort(-unusual.surprise, kind="stable"), figures.Extent.around(sets, coords)
    others = order[_SHOWN:][np.argsort(-unusual.arrangement[order[_SHOWN:]], kind="stable")]
    rows = {"Most unusual": order, "Then, by arrangement": others, "Usual": order[len(order) // 2 :]}
    rows = {name: chosen[:_SHOWN] for name, chosen in rows.items() if len(chosen)}
    height = 1.9 + figures.text_height((labels[at] for chosen in rows.values() for at in chosen), _LABEL)
    figure = Figure(figsize=(9, height * len(rows)), layout="constrained")
    for (name, chosen), axes in zip(rows.items(), figure.subplots(len(rows), _SHOWN, squeeze=False), strict=True):
        figures.draw_examples(axes, [sets[at] for at in chosen], extent, figures.REAL)
        figures.name_row(axes[0], name)
        for at, one in zip(chosen, axes, strict=False):
            one.set_title(figures.wrapped(labels[at], _LABEL), fontsize=9, parse_math=False)
    return figure


def render_unusual(
    name: str, sets: SetList, labels: Sequence[str], densities: np.ndarray, unusual: Unusual, coords: tuple[str, ...]
) -> str:
    rows = list(zip(labels, sizes_of(sets), densities, *unusual[1:], strict=True))
    listed = [rows[at] for at in np.argsort(-unusual.surprise, kind="stable")[:_LISTED]]
    picture = html.picture(gallery(sets, labels, unusual, coords)).url
    return html.render("report/unusual.html", name=name, count=len(sets), rows=listed, picture=picture)
