"""The look that all plots share. Nothing here changes Matplotlib's global settings."""

from textwrap import fill
from typing import TYPE_CHECKING, Any, TypeVar

from cbp_opt.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, whose colours stay apart under the common colour-vision deficiencies.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
BLACK, GREY = "#000000", "#767676"

ESTIMATE, REFERENCE, GUIDE = BLUE, BLACK, GREY
SERIES = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK, GREY)
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^DvPX"
_LONGEST_LABEL = 32
_LONGEST_LINE = 48  # characters of an axis label across a phone

TIME, PRESSURE, FREQUENCY = "Time (s)", "Pressure (mmHg)", "Frequency (Hz)"

T = TypeVar("T")


def expect(value: object, kind: type[T]) -> T:
    """`value`, if it is what the plot or page shows."""
    if not isinstance(value, kind):
        raise InputError(f"Expected a value of type {kind.__name__}, not {type(value).__name__}.")
    return value


def series(index: int, *, markers: bool = False, **changes: Any) -> dict[str, Any]:
    """Line properties for the `index`-th curve. Dashes differ too, so that a grey print still reads."""
    line = {
        "color": SERIES[index % len(SERIES)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "linewidth": 1.4,
    }
    return line | ({"marker": _MARKERS[index % len(_MARKERS)], "markersize": 4} if markers else {}) | changes


def literal(text: object) -> str:
    """A user's name as a label: Matplotlib reads $...$ as mathematics and hides a leading underscore."""
    label = "".join(c if c.isprintable() else " " for c in str(text))
    if len(label) > _LONGEST_LABEL:
        label = f"{label[: _LONGEST_LABEL - 11]}\N{HORIZONTAL ELLIPSIS}{label[-10:]}"
    label = label.replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def axes(ax: "Axes | None") -> "Axes":
    """`ax`, or the axes of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(7.0, 3.6), layout="constrained")[1]


def logarithmic(ax: "Axes", axis: str) -> None:
    """Make the "x" or "y" axis logarithmic, with plain numbers at 1, 2 and 5 times each power of ten."""
    from matplotlib import ticker

    ax.set(**{f"{axis}scale": "log"})
    ruler = ax.xaxis if axis == "x" else ax.yaxis
    low, high = ruler.get_data_interval()
    ruler.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 3000 * low else (1,)))
    ruler.set_major_formatter("{x:g}")
    ruler.set_minor_formatter(ticker.NullFormatter())


def finish(ax: "Axes", xlabel: str, ylabel: str) -> "Axes":
    """Label both axes (units in brackets), lighten the frame, and put a legend above any labelled curves."""
    ax.set(xlabel=fill(xlabel, _LONGEST_LINE), ylabel=fill(ylabel, _LONGEST_LINE - 10), axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e6e6e6", linewidth=0.6)
    ax.yaxis.get_offset_text().set_horizontalalignment("right")  # clear of the legend
    labels = ax.get_legend_handles_labels()[1]
    if labels:
        figure = ax.figure
        assert figure is not None
        inches = ax.get_position().width * figure.bbox.width / figure.dpi
        columns = max(1, int(inches / (0.45 + 0.058 * max(map(len, labels)))))
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1.01),
            ncols=columns,
            frameon=False,
            fontsize="small",
            borderaxespad=0,
            borderpad=0,
            columnspacing=1.2,
        )
    return ax
