"""Plots as images inside the page. They are SVG, whose text the browser sets in its own fonts."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from torchrel.plots._inputs import Panel
from torchrel.report.markup import Html, tag

# The width of the text on A4, in inches, so that the type in a plot prints at its nominal size.
_WIDTH, _PANEL_COLUMNS = 6.85, 3
# For each CSS class of figure: its fraction of that width, and its height in inches.
_SIZES = {
    "whole": (1.0, 3.3),
    "half": (0.5, 2.6),
    "wide": (0.62, 3.3),
    "narrow": (0.38, 3.3),
    "rows": (1.0, 1.8),
}
_SETTINGS: dict[str, Any] = {
    "figure.constrained_layout.w_pad": 0.08,
    "font.size": 8,
    "font.sans-serif": ["DejaVu Sans", "Arial"],
    "svg.fonttype": "none",
    # With a fixed salt, the same plot gives the same bytes.
    "svg.hashsalt": "torchrel",
}
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


class Figures:
    """Draws and numbers the figures of a page. Without matplotlib, every figure is empty."""

    def __init__(self) -> None:
        self._count = 0
        try:
            import matplotlib.figure  # noqa: F401
        except ImportError:
            self.available = False
        else:
            self.available = True

    def plot(self, caption: str, draw: Callable[..., Any], kind: str = "whole") -> Html:
        """Draw one plot as a figure.

        Args:
            caption: The text under it.
            draw: A function that draws on the axes that it gets as the keyword `ax`.
            kind: Its size, among `_SIZES`. Figures share a line as far as their widths allow.

        Returns:
            The figure, or nothing if the plot shows no data.
        """
        return self._figure(caption, [[lambda ax: draw(ax=ax)]], kind, 1)

    def panels(self, caption: str, panels: Sequence[Panel]) -> Html:
        """Draw a figure of several `panels`. Each row is an image, so a page can break there."""
        rows = [panels[k : k + _PANEL_COLUMNS] for k in range(0, len(panels), _PANEL_COLUMNS)]
        return self._figure(caption, rows, "rows", _PANEL_COLUMNS)

    def _figure(self, caption: str, rows: list[Sequence[Panel]], kind: str, columns: int) -> Html:
        sources = [_image(row, columns, _SIZES[kind]) for row in rows if self.available]
        if not any(sources):
            return Html("")
        self._count += 1
        images = (tag("img", src=source, alt=f"Figure {self._count}") for source in sources)
        legend = tag("figcaption", f"Figure {self._count}. {caption}".replace(" %", "\xa0%"))
        return tag("figure", *images, legend, kind=kind)


def _image(panels: Sequence[Panel], columns: int, size: tuple[float, float]) -> str:
    """Draw one row of panels as a data URL. It is empty if there is nothing to show."""
    from matplotlib import style
    from matplotlib.figure import Figure

    image = io.BytesIO()
    with style.context(["default", _SETTINGS]), warnings.catch_warnings():
        # Missing glyphs do no harm. Matplotlib only measures the text, and the browser draws it.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
        figure = Figure((size[0] * _WIDTH, size[1]), layout="constrained")
        for k, ax in enumerate(figure.subplots(1, columns, squeeze=False)[0]):
            if k < len(panels):
                panels[k](ax)
            else:
                ax.set_axis_off()
        if not any(ax.has_data() for ax in figure.axes):
            return ""
        figure.savefig(image, format="svg", dpi=200, metadata=_NO_METADATA)
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
