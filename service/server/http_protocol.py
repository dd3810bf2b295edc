"""uvicorn's HTTP/1.1 protocol, changed to ignore offers to upgrade, as RFC 9110 §7.8 allows.

Java's HttpClient and `curl --http2` offer `Upgrade: h2c`. httptools takes every offer as accepted: it ends
the request at its headers, and leaves the body unparsed.
"""

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

_INVALID_REQUEST = "Invalid HTTP request received."
# The headers that say where a body ends.
_FRAMING_HEADERS = (b"content-length", b"transfer-encoding")


class HttpProtocol(HttpToolsProtocol):
    """Serves a request that offers an upgrade as if it had not. Other requests take no extra step."""

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        while True:
            try:
                self.parser.feed_data(data)
            except httptools.HttpParserUpgrade as offer:
                body_starts_at = offer.args[0]
                data = self._reopen_request() + data[body_starts_at:]
                continue
            except httptools.HttpParserError:
                self.logger.warning(_INVALID_REQUEST)
                self.send_400_response(_INVALID_REQUEST)
            return

    def _reopen_request(self) -> bytes:
        """Make the current request wait for its body again, and return a head that announces it.

        The application has not seen the request end, because its task runs only after `data_received`.
        """
        self.cycle.more_body = True
        self.cycle.message_event.clear()
        self.parser = httptools.HttpRequestParser(_SkipFirstHead(self))
        # As uvicorn sets it for its own parser.
        self.parser.set_dangerous_leniencies(lenient_data_after_close=True)
        framing = [b"%s: %s\r\n" % header for header in self.headers if header[0] in _FRAMING_HEADERS]
        return b"".join([b"POST / HTTP/1.1\r\n", *framing, b"\r\n"])


class _SkipFirstHead:
    """A protocol's parser callbacks, except that the first head starts no request.

    The body that follows that head therefore goes to the request that is already open.
    """

    def __init__(self, protocol: HttpToolsProtocol) -> None:
        self.on_message_begin = protocol.on_message_begin
        self.on_url = protocol.on_url
        self.on_header = protocol.on_header
        self.on_body = protocol.on_body
        self.on_message_complete = protocol.on_message_complete
        self._start_request = protocol.on_headers_complete
        self._skipped = False

    def on_headers_complete(self) -> None:
        if self._skipped:
            self._start_request()
        self._skipped = True
