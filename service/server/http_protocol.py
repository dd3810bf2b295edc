"""uvicorn's HTTP/1.1 protocol, with limits on the memory and the time that a client can take.

uvicorn parses whatever arrives, however much, and waits for the rest for ever. Here the parser gets one whole
head at a time and then its body, and gets nothing of the next request until this one has been answered.
"""

import asyncio
import re
from collections import deque
from types import SimpleNamespace
from typing import Any, cast

import httptools
from uvicorn import Config
from uvicorn.protocols.http.flow_control import FlowControl
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol, RequestResponseCycle
from uvicorn.server import ServerState

from service.http.admission import OverloadedError
from service.http.bodies import RESERVE_BYTES
from service.http.problems import Problem, reply_to
from service.server.memory import Claim, ConnectionMemory

MAX_HEAD_BYTES = 64 * 2**10
# A parsed header takes about 100 bytes, however short it was.
MAX_HEADERS = 256
# The time in which a request must arrive whole, from its first byte, and in which a reply must be read.
TRANSFER_SECONDS = 30
# Longer than the idle timeout of common proxies, so that they never reuse a connection that we are closing.
IDLE_SECONDS = 620
# After a refusal, input is discarded for this long. Closing with input unread would reset the connection,
# and the client could lose the reply.
LINGER_SECONDS = 2
# How much of a chunked body is parsed in one iteration of the event loop. Each chunk costs a Python call.
_CHUNKED_PIECE_BYTES = 16 * 2**10
# The framing that one byte of a chunked body may need: a chunk of one byte has five.
_FRAMING_PER_BYTE = 5

_BLANK_LINE = b"\r\n\r\n"
# A list that keeps nothing of what is appended to it.
_DISCARDED: deque[tuple[bytes, bytes]] = deque(maxlen=0)
_NO_ROOM = "this worker has no room for more request bodies; try again shortly, or send fewer at once"


class HttpProtocol(HttpToolsProtocol):
    """One connection. `cycle` is the request that the application is answering, and otherwise None."""

    flow: "_FlowControl"

    def __init__(self, config: Config, server_state: ServerState, memory: ConnectionMemory) -> None:
        super().__init__(config, server_state, app_state={})
        self._claim = Claim(memory, evict=lambda: self.refuse(OverloadedError(_NO_ROOM)))
        self._unparsed = b""
        # The bytes that the application holds of the request that it is answering.
        self._request_bytes = 0
        self._is_in_body = False
        # What is still to come of a body with a Content-Length. None for a chunked one.
        self._body_bytes_left: int | None = None
        # The bytes of chunk sizes, extensions and trailers beyond what the body's data needs.
        self._excess_framing = 0
        # The last three bytes of a chunked body that were parsed.
        self._chunked_tail = b""
        self._is_dropped = False
        # When the client began to send the request, or to leave the reply unread, that is being waited for.
        self._waiting_since: float | None = None
        self._last_active_at = self.loop.time()
        self._timer: asyncio.TimerHandle

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.flow = _FlowControl(transport)
        self._check_deadline()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._drop()
        self._timer.cancel()

    def data_received(self, data: bytes) -> None:
        if not self._is_dropped:
            self._unparsed += data
            self._advance()

    def pause_writing(self) -> None:
        super().pause_writing()
        self.loop.call_soon(self._advance)

    def resume_writing(self) -> None:
        super().resume_writing()
        self.loop.call_soon(self._advance)

    def _advance(self) -> None:
        """Parse what is due, and stop reading for as long as anything else has to wait for its turn."""
        if self._is_dropped:
            return
        has_body = has_more_to_parse = False
        try:
            if self._unparsed and not self._is_in_body and not self._is_busy():
                self._parse_head()
            if self._unparsed and self._is_in_body:
                has_body = True
                self._parse_body()
                has_more_to_parse = bool(self._unparsed) and (self._is_in_body or not self._is_busy())
            if has_more_to_parse:
                self.loop.call_soon(self._advance)
            if self._unparsed or self.flow.has_backlog:
                self.flow.set_backlog(has_more_to_parse or (bool(self._unparsed) and self._is_busy()))
            # The application has not seen the new bytes yet, so a refused request has had no effect.
            if not self._settle() and has_body:
                raise OverloadedError(_NO_ROOM)
        except Problem as problem:
            self.refuse(problem)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self.refuse(Problem(400, "the request is not valid HTTP/1.1"))

    def _is_busy(self) -> bool:
        """Whether the next request has to wait, for this one's reply or for the client to read that."""
        return self.cycle is not None or self.flow.write_paused or self.transport.is_closing()

    def _parse_head(self) -> None:
        """Start a request, if its whole head has arrived."""
        data = self._unparsed
        start = len(data) - len(data.lstrip(b"\r\n"))
        end = data.find(_BLANK_LINE, start, MAX_HEAD_BYTES)
        if end < 0 and len(data) < MAX_HEAD_BYTES:
            if self._waiting_since is None:
                # Bytes that are not HTTP, such as a TLS handshake, are refused without waiting for more.
                httptools.HttpRequestParser(None).feed_data(data)
            return
        if end < 0 and data.find(b"\n", start, MAX_HEAD_BYTES) < 0:
            raise Problem(414, f"the URL is longer than {MAX_HEAD_BYTES} bytes")
        if end < 0 or data.count(b"\n", start, end) > MAX_HEADERS:
            raise Problem(431, f"the head has more than {MAX_HEAD_BYTES} bytes or {MAX_HEADERS} headers")
        end += len(_BLANK_LINE)
        head, self._unparsed = data[:end], data[end:]
        # Java's HttpClient and `curl --http2` offer `Upgrade: h2c`, which RFC 9110 §7.8 lets a server ignore.
        # httptools would take the offer as accepted, and leave the body unparsed.
        if b"\nupgrade:" in head.lower():
            head = re.sub(rb"(?i)\nupgrade:", b"\nignored-upgrade:", head)
        self.parser.feed_data(head)
        if self.cycle is None:
            raise Problem(400, "this server speaks HTTP/1.1, not HTTP/2")
        length = dict(self.headers).get(b"content-length")
        self._body_bytes_left = None if length is None else int(length)
        # uvicorn would add trailers to the request's headers.
        self.headers = _DISCARDED  # type: ignore[assignment]
        self._request_bytes = end
        self._excess_framing = 0

    def _parse_body(self) -> None:
        """Parse the next piece of the body, and nothing beyond the body's end."""
        data = self._unparsed
        if self._body_bytes_left is None:
            size = self._chunked_piece_size()
            self._excess_framing += size
        else:
            size = min(self._body_bytes_left, len(data))
            self._body_bytes_left -= size
        self._unparsed = data[size:]
        if self.cycle is not None:
            self._request_bytes += size
        self.parser.feed_data(data[:size])
        if self._excess_framing < 0:
            self._excess_framing = 0
        elif self._excess_framing > MAX_HEAD_BYTES:
            raise Problem(431, f"the chunk extensions and trailers have more than {MAX_HEAD_BYTES} bytes")

    def _chunked_piece_size(self) -> int:
        """A chunked body ends with a blank line, so a piece stops at one, even one that began before it."""
        tail = self._chunked_tail
        window = tail + self._unparsed[:_CHUNKED_PIECE_BYTES]
        window = b"".join(window.partition(_BLANK_LINE)[:2])
        self._chunked_tail = window[-3:]
        return len(window) - len(tail)

    def on_body(self, body: bytes) -> None:
        self._excess_framing -= (1 + _FRAMING_PER_BYTE) * len(body)
        # The rest of a body whose request has been answered already is discarded.
        if self.cycle is not None:
            super().on_body(body)

    def on_message_complete(self) -> None:
        self._is_in_body = False
        self._waiting_since = None
        if self.cycle is not None:
            super().on_message_complete()

    def _start_asgi_task(self, cycle: RequestResponseCycle, app: Any) -> None:
        self._is_in_body = True
        cycle.scope[RESERVE_BYTES] = self._reserve  # type: ignore[literal-required]
        if not cycle.keep_alive:
            write, is_closing = self.transport.write, self.transport.is_closing
            closing = SimpleNamespace(write=write, is_closing=is_closing, close=self._close_after_reply)
            cycle.transport = cast(asyncio.Transport, closing)
        task = self.loop.create_task(cycle.run_asgi(app))
        task.add_done_callback(self._on_answered)
        self.tasks.add(task)

    def on_response_complete(self) -> None:
        """Replaced by `_on_answered`, which also runs if the client has left."""

    def _on_answered(self, task: asyncio.Task[None]) -> None:
        self.tasks.discard(task)
        self.cycle = self.scope = None  # type: ignore[assignment]
        self.url = b""
        self._request_bytes = 0
        if self.flow.read_paused and not self._is_dropped:
            self.flow.resume_reading()
        if self._unparsed:
            self._advance()
        else:
            self._settle()

    def _reserve(self, size: int) -> None:
        """Count more bytes as the request's, or raise `OverloadedError` if there is no room for them."""
        self._request_bytes += size
        if not self._settle():
            raise OverloadedError(_NO_ROOM)

    def _settle(self) -> bool:
        """Record what the connection holds and what it waits for. Return whether there is room for that."""
        size = self._request_bytes + len(self._unparsed)
        # Some clients send a line break after a body. It does not start a request.
        is_waiting = self._is_in_body or self._unparsed not in (b"", b"\r\n")
        if (self.flow.write_paused or self.transport.is_closing()) and not self._is_dropped:
            size += self.transport.get_write_buffer_size()
            is_waiting = True
        self._last_active_at = now = self.loop.time()
        if not is_waiting:
            self._waiting_since = None
        elif self._waiting_since is None:
            self._waiting_since = now
        return self._claim.update(size, is_waiting=is_waiting) or self._claim.make_room()

    def _check_deadline(self) -> None:
        """End the connection if its time is up, or else look again by the earliest time that it could be.

        This costs less than setting and cancelling a timer for each request.
        """
        now = self.loop.time()
        if self._waiting_since is not None:
            seconds_left = self._waiting_since + TRANSFER_SECONDS - now
        else:
            seconds_left = IDLE_SECONDS if self.cycle else self._last_active_at + IDLE_SECONDS - now
        if seconds_left > 0:
            self._timer = self.loop.call_later(min(seconds_left, TRANSFER_SECONDS), self._check_deadline)
        elif self._waiting_since is None:
            self.transport.abort()
        else:
            self.refuse(Problem(408, f"the request did not arrive whole within {TRANSFER_SECONDS} seconds"))

    def refuse(self, problem: Problem) -> None:
        """End the connection, with `problem` as the reply unless the request has had one."""
        if self._is_dropped:
            return
        has_reply = self._is_in_body if self.cycle is None else self.cycle.response_started
        if not has_reply and not self.transport.is_closing():
            reply = reply_to(problem)
            headers = [*self.server_state.default_headers, *reply.raw_headers, (b"connection", b"close")]
            lines = [b"%s: %s\r\n" % header for header in headers]
            self.transport.write(b"".join([STATUS_LINE[problem.status], *lines, b"\r\n", reply.body]))
        self._close_early()

    def _close_after_reply(self) -> None:
        if self._is_in_body:
            self._close_early()
        else:
            self.transport.close()

    def _close_early(self) -> None:
        """Close a connection whose client may still be sending, without waiting for it to read."""
        self._drop()
        if self.flow.write_paused or self.transport.is_closing():
            self.transport.abort()
            return
        self.transport.write_eof()
        self.flow.set_backlog(False)
        self.flow.resume_reading()
        self._timer.cancel()
        self._timer = self.loop.call_later(LINGER_SECONDS, self.transport.abort)

    def _drop(self) -> None:
        """Give up the input, and tell the application that the client has left."""
        if self.cycle is not None:
            self.cycle.disconnected = True
            self.cycle.waiting_for_100_continue = False
            self.cycle.message_event.set()
        # The application lets go of a body that will never be whole, but goes on with one that is.
        if self._is_in_body:
            self._request_bytes = 0
        self._is_dropped = True
        self._is_in_body = False
        self._unparsed = b""
        self._claim.update(self._request_bytes, is_waiting=False)


class _FlowControl(FlowControl):
    """uvicorn resumes reading whenever the application asks for input. This waits for the backlog too."""

    has_backlog = False

    def set_backlog(self, has_backlog: bool) -> None:
        if has_backlog != self.has_backlog:
            self.has_backlog = has_backlog
            (self.pause_reading if has_backlog else self.resume_reading)()

    def resume_reading(self) -> None:
        if not self.has_backlog:
            super().resume_reading()
