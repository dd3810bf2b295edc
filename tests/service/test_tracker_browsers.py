"""tracker.js in both Firefox and Chromium, by the real clock: where browsers differ, and what is visible."""

import base64
import hashlib

import pytest

from tests.support.calls import offered
from tests.support.firefox import Firefox
from tests.support.processes import GENEROUS_TIMEOUTS, Server
from tests.support.waiting import wait_for
from tests.support.website import received, website

SETTINGS = """
allowed_origins = ["http://127.0.0.1:*"]
[feeds.home]
page_size = 100
channels = {products = {}}
"""
ENV = {"MIREC_API_KEYS": "secret", "MIREC_CLIENT_KEYS": "public"}


@pytest.fixture(scope="module", params=["firefox", "chromium"])
def tab(request, tmp_path_factory):
    if request.param == "chromium":
        with request.getfixturevalue("browser").new_context() as context:
            yield context.new_page()
        return
    firefox = Firefox(tmp_path_factory.mktemp("firefox"))
    try:
        yield firefox.connect()
    finally:
        firefox.stop()


@pytest.fixture(scope="module")
def keyless_server(tmp_path_factory, shared_valkey):
    folder = tmp_path_factory.mktemp("keyless")
    (folder / "mirec.toml").write_text(f'redis_url = "{shared_valkey.url}"{SETTINGS}{GENEROUS_TIMEOUTS}')
    server = Server("serve", "--config", folder / "mirec.toml", log=folder / "serve.log")
    try:
        yield server.wait_until_ready()
    finally:
        server.stop()


@pytest.fixture
def site():
    with website() as site:
        yield site


def visit(tab, site, server, items, *, mirec_url=None, attributes='data-key="public"'):
    """Have a page of these items served, show the HTML of each, and return the request id."""
    candidates = [each | {"id": name} for each, name in zip(offered("", len(items)), items, strict=True)]
    body = {"channels": {"products": candidates}}
    reply = server.http.post("/v1/feeds/home/rank", json=body, headers={"Authorization": "Bearer secret"})
    request_id = reply.json()["request_id"]
    marked = "".join(html.replace("ITEM", f'data-mirec-item="{name}"') for name, html in items.items())
    site.mirec = server
    site.pages["/feed"] = f"""<!doctype html>
        <script src="{mirec_url or server.url}/static/tracker.js" data-feed="home" {attributes}></script>
        <body style="margin: 0" data-mirec-request="{request_id}">{marked}"""
    tab.goto(f"http://127.0.0.1:{site.server_port}/feed")
    return request_id


def expect_a_click_that_leaves_the_page(tab, site, server, valkey, **options):
    request_id = visit(tab, site, server, {"link": '<a ITEM href="/elsewhere">Item</a>'}, **options)
    tab.click("a")
    wait_for(lambda: ("click", "link") in received(valkey, request_id))


@pytest.mark.parametrize("policy", ["no-referrer", "same-origin", "strict-origin-when-cross-origin"])
@pytest.mark.parametrize("mirec_url", [None, "/mirec"], ids=["another origin", "the page's origin"])
@pytest.mark.parametrize("has_key", [True, False])
def test_a_click_that_leaves_the_page_arrives_under_any_referrer_policy(
    tab, site, server, keyless_server, shared_valkey, policy, mirec_url, has_key
):
    site.headers["Referrer-Policy"] = policy
    mirec, attributes = (server, 'data-key="public"') if has_key else (keyless_server, "")
    expect_a_click_that_leaves_the_page(
        tab, site, mirec, shared_valkey, mirec_url=mirec_url, attributes=attributes
    )


@pytest.mark.parametrize("with_integrity", [True, False])
def test_the_script_loads_with_integrity_and_on_an_isolated_page(
    tab, site, server, shared_valkey, with_integrity
):
    site.headers["Cross-Origin-Embedder-Policy"] = "require-corp"
    digest = base64.b64encode(hashlib.sha384(server.http.get("/static/tracker.js").content).digest())
    attributes = 'data-key="public"' + with_integrity * f' crossorigin integrity="sha384-{digest.decode()}"'
    # The second time, the browser has the script in its cache.
    for _ in range(2):
        expect_a_click_that_leaves_the_page(tab, site, server, shared_valkey, attributes=attributes)


CARD = '<div style="height: 50px">Card</div>'


def styled(style, content=CARD):
    return f'<div ITEM style="{style}">{content}</div>'


def inside(style, item=styled("")):  # noqa: B008
    return f'<div style="{style}">{item}</div>'


VISIBLE = {
    "plain": styled(""),
    "inline": "<a ITEM>Text</a>",
    "dimmed": styled("opacity: 0.4"),
    "with round corners": styled("clip-path: inset(0 round 20px)"),
    "shown in a hidden parent": inside("visibility: hidden", styled("visibility: visible")),
    "contents": styled("display: contents", CARD * 2),
    "nested contents": styled("display: contents", inside("display: contents", CARD + "<i hidden></i>")),
    "contents that is text": styled("display: contents", "Text"),
    "floats": styled("", inside("float: left", CARD)),
    "three windows tall": styled("height: 300vh"),
    "fifty windows tall": styled("height: 5000vh"),
    "tall contents": styled("display: contents", CARD * 60),
    "taller than its scroller": inside("height: 100px; overflow: auto", styled("height: 400px")),
}
# Each of these is seen once its styles, and the attributes that hide it, are removed.
HIDDEN = {
    "collapsed": styled("height: 0; overflow: hidden"),
    "collapsed to its border": styled("height: 0; overflow: hidden; border: 1px solid"),
    "no width": styled("width: 0; overflow: hidden"),
    "in a collapsed parent": inside("max-height: 0; overflow: hidden"),
    "mostly cut off": inside("height: 20px; overflow: hidden"),
    "undisplayed": styled("display: none"),
    "hidden": styled("visibility: hidden"),
    "in a hidden parent": inside("visibility: hidden"),
    "transparent": styled("opacity: 0"),
    "in a transparent parent": inside("opacity: 0"),
    "filtered": styled("filter: opacity(0%)"),
    "scaled away": styled("transform: scale(0)"),
    "clipped": styled("clip-path: inset(50%)"),
    "in a clipped parent": inside("clip-path: inset(50%)"),
    "clipped by a rectangle": styled("position: absolute; clip: rect(0 0 0 0)"),
    "skipped": inside("content-visibility: hidden; height: 50px"),
    "with skipped contents": styled("content-visibility: hidden; height: 50px"),
    "in closed details": f"<details><summary></summary>{styled('')}</details>",
    "off screen": styled("position: relative; left: -9999px"),
    "hidden contents": styled("display: contents; visibility: hidden"),
    "hidden text": styled("display: contents; visibility: hidden", "Text"),
    "contents below the window": inside("padding-top: 100vh", styled("display: contents")),
    "text below the window": inside("padding-top: 100vh", styled("display: contents", "Text")),
    "tall, and mostly below the window": styled("margin-top: 60vh; height: 5000vh"),
}
EMPTY = {"empty": styled("", ""), "empty contents": styled("display: contents", "")}
REVEAL = """document.querySelectorAll("section *").forEach((each) => {
    each.removeAttribute("style");
    each.open = true;
})"""


def test_only_what_is_visible_is_seen_and_the_rest_once_it_is(tab, site, server, shared_valkey):
    # Every item starts at the top of the window.
    cell = '<section style="position: absolute; top: 0; width: 200px">{}</section>'
    items = {name: cell.format(html) for name, html in (VISIBLE | HIDDEN | EMPTY).items()}
    request_id = visit(tab, site, server, items)

    def seen():
        return {item for _, item in received(shared_valkey, request_id)}

    wait_for(lambda: len(seen()) >= len(VISIBLE))
    wait_for(lambda: tab.evaluate("performance.now()") > 3000)
    assert seen() == set(VISIBLE)
    tab.evaluate(REVEAL)
    wait_for(lambda: len(seen()) >= len(VISIBLE | HIDDEN))
    assert seen() == set(VISIBLE | HIDDEN)
