"""`Client` and `AsyncClient`, which offer the same calls in blocking and async form."""

import functools
from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, Self

import httpx

from mirec.client.calls import Calls
from mirec.client.retry import Steps, T
from mirec.client.transport import http_options, run_async, run_blocking
from mirec.wire.address import DEFAULT_URL

P = ParamSpec("P")


def _blocking(steps: Callable[Concatenate[Calls, P], Steps[T]]) -> Callable[Concatenate["Client", P], T]:
    """Turn a method of `Calls` into a method of `Client`."""

    @functools.wraps(steps)
    def method(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return run_blocking(self._http, steps(self._calls, *args, **kwargs))

    return method


def _awaitable(
    steps: Callable[Concatenate[Calls, P], Steps[T]],
) -> Callable[Concatenate["AsyncClient", P], Coroutine[Any, Any, T]]:
    """Turn a method of `Calls` into a method of `AsyncClient`."""

    @functools.wraps(steps)
    async def method(self: "AsyncClient", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await run_async(self._http, steps(self._calls, *args, **kwargs))

    return method


class Client:
    """A blocking client for a mirec server. Keep one for the life of the program; threads may share it.

    - `key`: the API, viewer or admin key, if the server has keys.
    - `deadline`: the seconds that one HTTP request may take.
    - `retry_deadline`: the seconds for which each batch of events or features is retried.
    - `connections`: the maximum number of connections open at once.

    Each call takes its own `deadline`, which replaces whichever of the two applies. A failed call raises
    `ApiError` or `UnavailableError`.
    """

    def __init__(
        self,
        url: str = DEFAULT_URL,
        key: str | None = None,
        *,
        deadline: float = 5.0,
        retry_deadline: float = 30.0,
        connections: int = 100,
    ) -> None:
        self._calls = Calls(deadline, retry_deadline)
        self._http = httpx.Client(**http_options(url, key, connections))

    rank = _blocking(Calls.rank)
    report = _blocking(Calls.report)
    put_items = _blocking(Calls.put_items)
    put_users = _blocking(Calls.put_users)
    update_items = _blocking(Calls.update_items)
    update_users = _blocking(Calls.update_users)
    get_item = _blocking(Calls.get_item)
    get_user = _blocking(Calls.get_user)
    feature_names = _blocking(Calls.feature_names)
    delete_item = _blocking(Calls.delete_item)
    erase_user = _blocking(Calls.erase_user)
    feeds = _blocking(Calls.feeds)
    completeness = _blocking(Calls.completeness)
    overview = _blocking(Calls.overview)
    windows = _blocking(Calls.windows)
    bounds = _blocking(Calls.bounds)
    change_bounds = _blocking(Calls.change_bounds)
    estimate = _blocking(Calls.estimate)
    block = _blocking(Calls.block)
    unblock = _blocking(Calls.unblock)
    blocks = _blocking(Calls.blocks)
    experiment = _blocking(Calls.experiment)
    change_experiment = _blocking(Calls.change_experiment)

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient:
    """The asyncio form of `Client`. It has the same arguments and calls, and each call is awaited."""

    def __init__(
        self,
        url: str = DEFAULT_URL,
        key: str | None = None,
        *,
        deadline: float = 5.0,
        retry_deadline: float = 30.0,
        connections: int = 100,
    ) -> None:
        self._calls = Calls(deadline, retry_deadline)
        self._http = httpx.AsyncClient(**http_options(url, key, connections))

    rank = _awaitable(Calls.rank)
    report = _awaitable(Calls.report)
    put_items = _awaitable(Calls.put_items)
    put_users = _awaitable(Calls.put_users)
    update_items = _awaitable(Calls.update_items)
    update_users = _awaitable(Calls.update_users)
    get_item = _awaitable(Calls.get_item)
    get_user = _awaitable(Calls.get_user)
    feature_names = _awaitable(Calls.feature_names)
    delete_item = _awaitable(Calls.delete_item)
    erase_user = _awaitable(Calls.erase_user)
    feeds = _awaitable(Calls.feeds)
    completeness = _awaitable(Calls.completeness)
    overview = _awaitable(Calls.overview)
    windows = _awaitable(Calls.windows)
    bounds = _awaitable(Calls.bounds)
    change_bounds = _awaitable(Calls.change_bounds)
    estimate = _awaitable(Calls.estimate)
    block = _awaitable(Calls.block)
    unblock = _awaitable(Calls.unblock)
    blocks = _awaitable(Calls.blocks)
    experiment = _awaitable(Calls.experiment)
    change_experiment = _awaitable(Calls.change_experiment)

    async def close(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
