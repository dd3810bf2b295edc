"""What a client can take of the controller's probe port."""

import asyncio

import pytest

from exposure_controller import health

READY = b"GET /readyz HTTP/1.1\r\n"


def statuses(*requests):
    """Send each on a connection of its own, and return the statuses, with None where there was no reply."""

    async def is_ready():
        return True

    async def run():
        async with await health.serve_probes(is_ready, "127.0.0.1", 0) as server:
            connections = []
            for request in requests:
                connections.append(await asyncio.open_connection(*server.sockets[0].getsockname()))
                connections[-1][1].write(request)
            replies = [await reader.read() for reader, _ in connections]
            for _, writer in connections:
                writer.close()
                await writer.wait_closed()
            await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()})
        return [int(reply.split()[1]) if reply else None for reply in replies]

    return asyncio.run(run())


@pytest.fixture(autouse=True)
def short_wait(monkeypatch):
    monkeypatch.setattr(health, "_CLIENT_SECONDS", 1)


def test_an_oversized_or_stalled_head_is_refused():
    requests = [READY + b"\r\n", READY + b"a: b\r\n" * 2**18, b"GET /" + b"a" * 2**20, READY]
    assert statuses(*requests) == [200, 431, 414, 408]


def test_silent_connections_give_way_to_a_probe():
    assert statuses(*[b""] * 110, READY + b"\r\n") == [None] * 11 + [408] * 99 + [200]
