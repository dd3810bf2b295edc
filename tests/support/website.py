"""A web site for the tracker to run on, and the events that it reports."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from mirec.store.events import EVENTS_CODEC


class _Handler(BaseHTTPRequestHandler):
    """Serves the site's `pages` with its `headers`, and forwards /mirec/ to its `mirec` as a proxy would."""

    def do_GET(self):
        if self.path.startswith("/mirec/"):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            forwarded = {name: value for name, value in self.headers.items() if name != "Host"}
            forwarded["X-Forwarded-For"] = self.client_address[0]
            path = self.path.removeprefix("/mirec")
            reply = self.server.mirec.http.request(self.command, path, content=body, headers=forwarded)
            self._reply(reply.status_code, reply.headers["content-type"], reply.content)
        else:
            self._reply(200, "text/html", self.server.pages.get(self.path, "").encode())

    def do_POST(self):
        self.do_GET()

    def _reply(self, status, content_type, body):
        self.send_response(status)
        for name, value in {"Content-Type": content_type, **self.server.headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def website():
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as site:
        site.pages = {}
        site.headers = {}
        threading.Thread(target=site.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield site
        finally:
            site.shutdown()


def received(valkey, request_id):
    """The type and item of each stored event of this page of the feed `home`, sorted."""
    entries = valkey.client.xrange("mirec:v1:{feed/home/0}:events")
    batches = (fields[b"checked"] for _, fields in entries if b"checked" in fields)
    events = (event for batch in batches for event in EVENTS_CODEC.unpack(batch))
    return sorted((event.type, event.item_id) for event in events if event.request_id == request_id)
