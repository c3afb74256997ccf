"""The names that a picture may be saved under."""

import os

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import FilePath


def plot_format(path: FilePath) -> str:
    """The image format that a file's name asks for: PNG if it has no suffix."""
    from matplotlib.backend_bases import FigureCanvasBase  # slow to load

    suffix = os.path.splitext(path)[1][1:].lower() or "png"
    if suffix not in FigureCanvasBase.get_supported_filetypes() or suffix == "pgf":  # which needs LaTeX
        raise InputError(f"{os.fspath(path)}: a plot's name must end in .png, .svg, .pdf or .jpg")
    return suffix
