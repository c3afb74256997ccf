"""The files of the live page: our own, and the chart library's, from the package that installs it."""

from importlib.util import find_spec
from pathlib import Path

from aiohttp import web

from ..messages import event

PAGE = Path(__file__).with_name("static") / "page.html"
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_UPLOT = "uPlot.iife.js", "uPlot.min.css"


def page_files() -> dict[str, Path]:
    """What the page loads, by name."""
    own = [file for file in PAGE.parent.iterdir() if file.suffix in _TYPES and file != PAGE]
    return {file.name: file for file in [*own, *_chart_library()]}


def _chart_library() -> list[Path]:
    spec = find_spec("uplot")  # found and not imported, since importing it loads IPython
    found = [Path(spec.origin).with_name("static") / name for name in _UPLOT] if spec and spec.origin else []
    if found and all(file.is_file() for file in found):
        return found
    event("the page needs the package uplot-python to draw its charts", warning=True)
    return []


async def send(file: Path, _: web.Request) -> web.Response:
    return web.Response(body=file.read_bytes(), content_type=_TYPES[file.suffix], charset="utf-8")
