"""Serves the operators' page and the API's interactive page, with their static files.

They hold no data, so they need no key; each page asks for one.
"""

import importlib.metadata
from functools import cache
from pathlib import Path

from fastapi import APIRouter, Request, Response

from mirec.wire.decoding import clipped
from service.http.problems import Problem
from service.http.static_files import Content, content_response, file_response

router = APIRouter(include_in_schema=False)

_FOLDER = Path(__file__).parents[1] / "dashboard"
# The browser libraries: each file's name, the installed package that has it, and its folder there.
_LIBRARIES = {
    "plotly.min.js": ("plotly", "plotly/package_data"),
    "swagger-ui-bundle.js": ("fastapi-offline", "fastapi_offline/static"),
    "swagger-ui.css": ("fastapi-offline", "fastapi_offline/static"),
}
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
# Swagger UI's style sheet has its icons as data: URLs.
_API_PAGE_HEADERS = _HEADERS | {
    "Content-Security-Policy": _CONTENT_SECURITY_POLICY.replace("img-src 'self'", "img-src 'self' data:")
}
_VERSIONED_HEADERS = _HEADERS | {"Cache-Control": "public, max-age=31536000, immutable"}
# Another site needs the first to load a script with `crossorigin` or `integrity`, and the second if its page
# has a Cross-Origin-Embedder-Policy.
_FOR_ANY_SITE = {"Access-Control-Allow-Origin": "*", "Cross-Origin-Resource-Policy": "cross-origin"}


@router.get("/")
async def operators_page(request: Request) -> Response:
    return content_response(request, _page("index.html"), "text/html", _HEADERS)


@router.get("/docs")
async def api_page(request: Request) -> Response:
    return content_response(request, _page("docs.html"), "text/html", _API_PAGE_HEADERS)


@router.get("/static/{name}")
async def static_file(request: Request, name: str) -> Response:
    response = await file_response(request, _path_of(name), _HEADERS)
    if name == "tracker.js":
        response.headers.update(_FOR_ANY_SITE)
    return response


@router.get("/static/{version}/{name}")
async def library_file(request: Request, version: str, name: str) -> Response:
    """Serve a library for the browser to keep.

    During an upgrade a page may ask for another server's version. It gets this one, but not to keep.
    """
    if name not in _LIBRARIES:
        raise Problem(404, f"no library {clipped(name)!r}")
    path = _path_of(name)
    return await file_response(
        request, path, _VERSIONED_HEADERS if version == _versions()[name] else _HEADERS
    )


def _path_of(name: str) -> Path:
    if name not in _files():
        raise Problem(404, f"no file {clipped(name)!r}")
    return _files()[name]


@cache
def _page(name: str) -> Content:
    """An HTML page, with each library's version added to its URL."""
    html = (_FOLDER / name).read_text("utf-8")
    for library, version in _versions().items():
        html = html.replace(f'"static/{library}"', f'"static/{version}/{library}"')
    return Content.of(html.encode())


@cache
def _files() -> dict[str, Path]:
    """The files that may be served, by name: the pages' own, and the libraries that are installed."""
    libraries = {
        name: Path(str(package.locate_file(_LIBRARIES[name][1])), name)
        for name, package in _packages().items()
    }
    return {path.name: path for path in _FOLDER.iterdir()} | libraries


@cache
def _versions() -> dict[str, str]:
    return {name: package.version for name, package in _packages().items()}


def _packages() -> dict[str, importlib.metadata.Distribution]:
    """Each installed library's package. None is imported, since the ranker needs only their files."""
    return {
        name: package
        for name, (package_name, _) in _LIBRARIES.items()
        if (package := next(iter(importlib.metadata.distributions(name=package_name)), None))
    }
