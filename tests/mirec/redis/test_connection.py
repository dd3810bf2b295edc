import pytest

from mirec.errors import SettingsError
from mirec.redis.connection import connect, mget, redacted_url
from tests.support.processes import Valkey


@pytest.mark.parametrize(
    ("url", "named"),
    [
        ("127.0.0.1:6379", "must start with"),
        ("redis://:s3cret@127.0.0.1:port", "host:port"),
        ("redis://:s3/cret@127.0.0.1", "percent-encode"),
        ("redis://:s3?cret=@127.0.0.1", "only these options"),
        ("redis://:s3cret@127.0.0.1/zero", "database"),
        ("redis://:s3cret@127.0.0.1?protocol=3", "only these options"),
        ("redis+cluster://:s3cret@127.0.0.1/1", "only database 0"),
        ("redis+sentinel://:s3cret@127.0.0.1", "mymaster"),
        ("rediss://:s3cret@127.0.0.1?ssl_ca_certs=/no/such.pem", "ssl_ca_certs"),
    ],
)
def test_a_bad_url_is_refused_without_showing_the_password(url, named):
    with pytest.raises(SettingsError, match=named) as refusal:
        connect(url)
    assert refusal.value.field == "redis_url"
    assert "cret" not in str(refusal.value) + redacted_url(url)


def test_a_description_keeps_the_address_and_drops_the_login():
    assert (
        redacted_url("redis+sentinel://u:p@a:1,b:2/main?sentinel_password=q")
        == "redis+sentinel://a:1,b:2/main"
    )


@pytest.mark.anyio
async def test_a_password_and_database_work_over_tcp_and_a_socket(tmp_path_factory, started):
    folder = tmp_path_factory.mktemp("a b")
    server = started(Valkey(folder, "--requirepass", "p@ss/+w", "--unixsocket", "v.sock"))
    tcp = connect(f"redis://:p%40ss%2F+w@127.0.0.1:{server.port}/3")
    unix = connect((folder / "v.sock").as_uri().replace("file", "unix", 1) + "?db=3&password=p%40ss%2F+w")
    await tcp.set("k", "v")
    assert await mget(unix, ["k", "absent"]) == [b"v", None]
    await tcp.aclose()
    await unix.aclose()
