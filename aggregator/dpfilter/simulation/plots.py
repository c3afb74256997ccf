"""Pictures of estimates beside the truth. They use no pyplot, so a host's figures are left alone."""

import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from dpfilter_sdk import Study
from dpfilter_sdk.aliases import FilePath, Floats

from ..kinds.bands import Bands
from ..results.estimate import Z95
from ..text.plot_files import plot_format

MOST_PANELS = 6
MOST_POINTS = 5000  # more than the picture has pixels across


def plot_estimates(
    path: FilePath,
    study: Study,
    steps: ArrayLike,
    truth: ArrayLike,
    values: ArrayLike,
    stds: ArrayLike,
    *,
    title: str,
    truth_label: str = "truth",
    participants: ArrayLike | None = None,
) -> Figure:
    """Save the truth, the estimate and its 95% band, and below them the error. Arrays are (steps, names).

    `participants` says how many were present at each step, which a sum's bounds depend on.
    """
    kind, x = plot_format(path), np.asarray(steps)
    stride = max(1, -(-len(x) // MOST_POINTS))
    true, value, std = (np.asarray(a, float).reshape(len(x), -1)[::stride] for a in (truth, values, stds))
    x, names = x[::stride], study.names[:MOST_PANELS]
    present = None if participants is None else np.asarray(participants)[::stride]
    lower, upper = Bands(study).edges(value, std, present)

    figure = Figure(figsize=(10, 1 + 4.5 * len(names)), layout="constrained")
    figure.suptitle(title, parse_math=False)
    axes = figure.subplots(2 * len(names), sharex=True, height_ratios=[2, 1] * len(names))
    for i, name in enumerate(names):
        top, bottom = axes[2 * i : 2 * i + 2]
        _band(top, x, lower[:, i], upper[:, i])
        top.plot(x, true[:, i], color="black", linewidth=1, label=truth_label)
        top.plot(x, value[:, i], color="C0", linewidth=1, label="private estimate")
        top.set_ylabel(f"{name} ({study.unit})" if study.unit else name, parse_math=False)
        _band(bottom, x, -Z95 * std[:, i], Z95 * std[:, i])
        bottom.plot(x, value[:, i] - true[:, i], color="C3", linewidth=0.8)
        bottom.set_ylabel("error")
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
    axes[-1].set_xlabel(f"step (each {study.period:g} s)")
    axes[-1].xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    axes[-1].ticklabel_format(axis="x", style="plain", useOffset=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        figure.savefig(path, format=kind, dpi=120)
    return figure


def _band(axes: Axes, x: Floats, lower: Floats, upper: Floats) -> None:
    axes.fill_between(x, lower, upper, color="C0", alpha=0.2, linewidth=0, label="95% band")
    axes.grid(alpha=0.3)
    axes.margins(x=0)
