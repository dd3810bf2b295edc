import pytest

from mirec.redis.connection import connect
from tests.controller.rig import Rig


@pytest.fixture
async def redis(valkey):
    client = connect(valkey.url, timeout=10)
    yield client
    await client.aclose()


@pytest.fixture
def rig(redis):
    return Rig(redis)
