"""The shared figure style, and axis formatting.

Seaborn and pyplot are imported lazily, because ``railtt plan`` renders its diagram without them.
"""

from collections.abc import Sequence
from typing import Any, Literal

import matplotlib
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.font_manager import FontProperties, get_font_names
from matplotlib.rcsetup import cycler
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator, StrMethodFormatter
lazy import matplotlib.pyplot as plt
lazy import seaborn as sns

from railtt.clock import format_clock

# The Okabe-Ito palette, which is safe for the common forms of colour blindness
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, GREY, NEAR_BLACK = "#CC79A7", "#56B4E9", "#8C8C8C", "#262626"
PALETTE = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY)
SEQUENTIAL = "mako_r"
DIVERGING = "vlag"
WIDTH_IN = 7.5

_NOTO_SCRIPTS = ("CJK JP", "Bengali", "Devanagari", "Kannada", "Tamil", "Telugu", "Thai")
_FALLBACK_FONTS = {"Arial Unicode MS", "Microsoft YaHei", "Malgun Gothic", "Nirmala UI"}
_FALLBACK_FONTS |= {f"Noto Sans {script}" for script in _NOTO_SCRIPTS}

RC_PARAMS: dict[Any, Any] = {
    "figure.figsize": (WIDTH_IN, 3.8),
    "figure.dpi": 130,
    "figure.constrained_layout.use": True,
    # Matplotlib takes each glyph from the first font that has it, and logs any that is missing
    "font.family": ["DejaVu Sans", *sorted(_FALLBACK_FONTS.intersection(get_font_names()))],
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.axisbelow": True,
    "axes.edgecolor": "#CCCCCC",
    "axes.grid": True,
    "axes.linewidth": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "grid.color": "#E8E8E8",
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "xtick.bottom": False,
    "ytick.left": False,
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), NEAR_BLACK),
    **dict.fromkeys(("font.size", "axes.labelsize", "axes.titlesize"), 10.56),
    **dict.fromkeys(("legend.fontsize", "xtick.labelsize", "ytick.labelsize"), 9.68),
}

_TICK_INTERVALS_MIN = (1, 2, 5, 10, 15, 30, 60, 120, 180, 240, 360, 720)


def use_style() -> None:
    """Apply the book's style to Matplotlib. Figures are legible at a width of 700 pixels."""
    sns.set_theme(context="paper", style="whitegrid", font_scale=1.1)
    matplotlib.rcParams.update(RC_PARAMS)


def get_sequential_colormap() -> Colormap:
    return sns.color_palette(SEQUENTIAL, as_cmap=True)


def escape_mathtext(text: object) -> str:
    """Escape dollar signs, which Matplotlib would parse as mathtext delimiters."""
    return str(text).replace("$", r"\$")


def truncate_label(label: str, max_length: int = 24) -> str:
    """Truncate ``label`` to ``max_length`` characters, including an ellipsis."""
    return label if len(label) <= max_length else label[: max_length - 1].rstrip() + "…"


def get_or_create_axes(ax: Axes | None = None, *, height_in: float = 3.8) -> Axes:
    """Return ``ax``, or if it is ``None`` the axes of a new page-width figure."""
    if ax is not None:
        return ax
    return plt.subplots(figsize=(WIDTH_IN, height_in), layout="constrained")[1]


def format_clock_axis(ax: Axes, start_min: float, end_min: float, *, ticks: int = 8) -> None:
    """Format the x axis, in minutes after midnight, with at most ``ticks`` clock intervals."""
    min_interval_min = (end_min - start_min) / ticks
    interval_min = next(
        (
            candidate_min
            for candidate_min in _TICK_INTERVALS_MIN
            if candidate_min >= min_interval_min
        ),
        720,
    )
    ax.xaxis.set_major_locator(MultipleLocator(interval_min))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda minutes, _: format_clock(minutes)))
    ax.set(xlim=(start_min, end_min), xlabel="Time of day")


def format_count_axis(ax: Axes, axis_name: Literal["x", "y"] = "y") -> None:
    """Format an axis with integer ticks and thousands separators."""
    axis = ax.xaxis if axis_name == "x" else ax.yaxis
    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def format_station_axis(ax: Axes, names: Sequence[str], positions: Sequence[float]) -> None:
    """Label the y axis with station names, omitting intermediate labels that would overlap."""
    height_pt = 72 * ax.get_position().height * ax.figure.bbox.height / ax.figure.dpi
    font_size_pt = choose_station_font_size(names)
    min_spacing = (positions[-1] - positions[0]) * font_size_pt / height_pt
    label_indices = [0]
    for index in range(1, len(names) - 1):
        if (
            min(positions[index] - positions[label_indices[-1]], positions[-1] - positions[index])
            >= min_spacing
        ):
            label_indices.append(index)
    label_indices = sorted({*label_indices, len(names) - 1})
    labels = [escape_mathtext(truncate_label(names[index])) for index in label_indices]
    ax.set_yticks([positions[index] for index in label_indices], labels, fontsize=font_size_pt)


def measure_station_labels(names: Sequence[str]) -> float:
    """Return the width in points of the widest label that ``format_station_axis`` can draw."""
    font = FontProperties(size=choose_station_font_size(names))
    return max(
        text_to_path.get_text_width_height_descent(truncate_label(name), font, ismath=False)[0]
        for name in names
    )


def choose_station_font_size(names: Sequence[str]) -> int:
    return 9 if len(names) <= 12 else 7
