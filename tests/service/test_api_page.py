"""/docs in Chromium, and how the browser libraries are delivered."""

import gzip
import re

import pytest
from playwright.sync_api import expect

SETTINGS = "[feeds.home]\nchannels = {products = {}, videos = {}, ads = {}}\n"
ENV = {"MIREC_API_KEYS": "api-secret"}


@pytest.fixture
def page(browser):
    with browser.new_context() as context:
        yield context.new_page()


def test_a_page_can_be_ranked_from_the_api_page_with_no_outside_request(server, page):
    urls = []
    errors = []
    page.on("request", lambda request: urls.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda line: "Content Security Policy" in line.text and errors.append(line.text))
    page.goto(f"{server.url}/docs")
    expect(page.get_by_text("OAS 3.1")).to_be_visible()

    operation = page.locator(".opblock", has=page.locator('[data-path="/v1/feeds/{feed}/rank"]'))
    status = operation.locator(".live-responses-table tbody .response-col_status")
    operation.locator(".opblock-summary-control").click()
    operation.get_by_role("button", name="Try it out").click()
    operation.get_by_placeholder("feed").fill("home")
    operation.get_by_role("button", name="Execute").click()
    expect(status).to_contain_text("401")

    page.get_by_role("button", name="Authorize", exact=True).click()
    dialog = page.locator(".modal-ux")
    dialog.get_by_role("textbox").fill("api-secret")
    dialog.locator("button.authorize").click()
    dialog.locator("button.btn-done").click()
    operation.get_by_role("button", name="Execute").click()
    expect(status).to_contain_text("200")
    expect(operation.locator(".live-responses-table")).to_contain_text("request_id")

    assert errors == []
    assert [url for url in urls if not url.startswith(server.url)] == []


def fetch(server, url, **headers):
    """Return a reply and its body as it was sent."""
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    with server.http.stream("GET", url, headers=headers) as reply:
        return reply, b"".join(reply.iter_raw())


@pytest.mark.parametrize(
    ("path", "name"), [("/", "plotly.min.js"), ("/docs", "swagger-ui-bundle.js"), ("/docs", "swagger-ui.css")]
)
def test_a_library_is_compressed_and_kept_under_its_version(server, path, name):
    url = re.search(rf'"(static/[\d.]+/{name})"', server.http.get(path).text)[1]
    small, compressed = fetch(server, url, accept_encoding="gzip, deflate, br")
    large, plain = fetch(server, url, accept_encoding="identity")

    assert gzip.decompress(compressed) == plain
    assert len(compressed) < len(plain) / 3
    assert [reply.headers.get("content-encoding") for reply in (small, large)] == ["gzip", None]
    assert small.headers["content-type"] == large.headers["content-type"]
    assert small.headers["etag"] != large.headers["etag"]
    for encoding, reply in [("gzip", small), ("identity", large)]:
        again, _ = fetch(server, url, accept_encoding=encoding, if_none_match=reply.headers["etag"])
        assert again.status_code == 304
        for each in (reply, again):
            assert each.headers["vary"] == "Accept-Encoding"
            assert each.headers["cache-control"] == "public, max-age=31536000, immutable"

    for other_url in (f"/static/{name}", f"/static/0.0/{name}"):
        reply, body = fetch(server, other_url, accept_encoding="gzip")
        assert (reply.headers["cache-control"], body) == ("no-cache", compressed)


@pytest.mark.parametrize(
    ("accepted", "encoding"),
    [
        ("GZIP;q=0.5", "gzip"),
        ("br, *", "gzip"),
        ("gzip; q=0.0, *", None),
        ("*;q=0, identity", None),
        ("br", None),
        ("", None),
    ],
)
def test_accept_encoding_is_honoured(server, accepted, encoding):
    reply, _ = fetch(server, "/static/main.js", accept_encoding=accepted)
    assert (reply.status_code, reply.headers.get("content-encoding")) == (200, encoding)


@pytest.mark.parametrize("path", ["1/main.js", "1/redoc.standalone.js", "%2E%2E/app.py"])
def test_only_libraries_have_versions(server, path):
    assert server.http.get(f"/static/{path}").status_code == 404
