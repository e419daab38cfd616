"""The colours and symbols that both panels share."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

INK, FAINT = "#24292f", "#8c959f"

# Okabe and Ito's palette, which colour-blind readers can tell apart, with two darker additions.
_PALETTE = to_rgba_array(
    ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#6a3d9a", "#8c8c1a"]
)

SYMBOLS: dict[str, dict[str, Any]] = {
    "visible": {"marker": "o", "color": FAINT},
    "hidden": {"marker": "o", "color": FAINT, "markerfacecolor": "white"},
    "clamped, so it has no wire": {"marker": "x", "color": INK},
    "coupling": {"marker": ".", "color": INK},
    "tie: row and column are one unit": {"marker": "D", "color": INK, "markerfacecolor": "white"},
}
VISIBLE, HIDDEN, CLAMPED, COUPLING, TIE = SYMBOLS


def layer_colours(layers: np.ndarray | int) -> Any:
    """RGBA: one colour, or a row for each entry."""
    return _PALETTE[np.mod(layers, len(_PALETTE))]


def short_name(name: Hashable) -> str:
    text = str(name)
    return text if len(text) <= 14 else text[:13] + "…"


def write(axes: Axes, text: str, at: Any, offset: tuple[float, float], **style: Any) -> None:
    """Put text some points away from a place. Layer names may hold a $, which is not TeX."""
    style = {"ha": "center", "va": "center", "fontsize": 10, "color": INK, **style}
    axes.annotate(
        text,
        at,
        offset,
        textcoords="offset points",
        annotation_clip=False,
        parse_math=False,
        **style,
    )
