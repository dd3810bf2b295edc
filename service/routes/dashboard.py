"""Serves the dashboard's static files. They hold no data, so they need no key; the page asks for one."""

import importlib.util
from functools import cache
from pathlib import Path

from fastapi import APIRouter, Request, Response
from starlette.staticfiles import StaticFiles

from mirec.wire.decoding import clipped
from service.http.problems import Problem

router = APIRouter(include_in_schema=False)

_FOLDER = Path(__file__).parents[1] / "dashboard"
# The hash is that of the empty string: Plotly adds an empty <style> element and fills it from a script.
# Plotly's styles for maps stay blocked, which the browser reports once in its console.
_CONTENT_SECURITY_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; img-src 'self'; "
    "style-src 'self' 'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = {
    "Content-Security-Policy": _CONTENT_SECURITY_POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    # The browser caches the files but revalidates at each load, so an upgrade never mixes old files with new.
    "Cache-Control": "no-cache",
}


@router.api_route("/", methods=["GET", "HEAD"])
async def index(request: Request) -> Response:
    return await static_file(request, "index.html")


@router.get("/static/{name}")
async def static_file(request: Request, name: str) -> Response:
    path = _files().get(name)
    if path is None:
        raise Problem(404, f"no file {clipped(name)!r}")
    # The file is read by a thread and sent in small chunks, so even the chart library does not block ranking.
    response = StaticFiles().file_response(path, path.stat(), request.scope)
    response.headers.update(_HEADERS)
    return response


@cache
def _files() -> dict[str, Path]:
    """The files that may be served, by name: the dashboard's own, and Plotly's script if it is installed."""
    paths = list(_FOLDER.iterdir())
    # Locate the package without importing it, since the ranker needs only its JavaScript file.
    if (plotly := importlib.util.find_spec("plotly")) and plotly.origin:
        paths += Path(plotly.origin).parent.glob("package_data/plotly.min.js")
    return {path.name: path for path in paths}
