import asyncio
import contextlib

import pytest

from exposure_controller.context import run_forever


@pytest.mark.anyio
async def test_a_loop_ends_even_if_a_redis_call_swallows_its_cancellation():
    async def swallowing_step():
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.sleep(60)
        return 0

    task = asyncio.create_task(run_forever(swallowing_step, "testing"))
    await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task], timeout=5)
    assert task.cancelled()
