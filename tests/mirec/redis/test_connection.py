import ssl

import pytest

from mirec.errors import SettingsError
from mirec.redis.connection import connect, mget, redacted_url
from mirec.redis.url import parse_redis_url
from tests.support.processes import Valkey
from tests.support.waiting import free_port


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
        ("redis+cluster://:s3cret@127.0.0.1?db=3", "only database 0"),
        ("rediss+cluster://:s3cret@127.0.0.1/0?db=3", "only database 0"),
        ("redis://:s3cret@127.0.0.1:1,127.0.0.1:2/3?db=0", "only database 0"),
        (
            "rediss://127.0.0.1?ssl_exclude_verify_flags=s3cret",
            "ssl_exclude_verify_flags.*VERIFY_X509_STRICT",
        ),
        (
            "rediss://127.0.0.1?ssl_include_verify_flags=VERIFY_DEFAULT,__doc__",
            "ssl_include_verify_flags takes",
        ),
        ("redis://127.0.0.1?ssl_exclude_verify_flags=VERIFY_X509_STRICT", "only these options"),
        ("redis+sentinel://:s3cret@127.0.0.1", "mymaster"),
        ("rediss://:s3cret@127.0.0.1?ssl_ca_certs=/no/such.pem", "ssl_ca_certs"),
    ],
)
def test_a_bad_url_is_refused_without_showing_the_password(url, named):
    with pytest.raises(SettingsError, match=named) as refusal:
        connect(url)
    assert refusal.value.field == "redis_url"
    assert "cret" not in str(refusal.value) + redacted_url(url)


def test_a_plain_url_to_a_cluster_node_may_not_name_a_database_even_where_info_is_forbidden(
    tmp_path, started
):
    cluster = "--cluster-enabled", "yes", "--cluster-port", free_port()
    node = started(Valkey(tmp_path, *cluster, "--user", "default", "on", "nopass", "+@all", "-info"))
    for ending in ("/3", "?db=3", "/0?db=3"):
        with pytest.raises(SettingsError, match="only database 0"):
            connect(f"redis://127.0.0.1:{node.port}{ending}")


@pytest.mark.parametrize("form", ["{},{}", "[{}, {}]", "%5B{}%2C+{}%5D"])
def test_verify_flags_are_read_as_redis_py_writes_them(form):
    flags = form.format("VERIFY_X509_STRICT", "VERIFY_X509_PARTIAL_CHAIN")
    options = parse_redis_url(f"rediss://127.0.0.1?ssl_exclude_verify_flags={flags}").options
    assert options["ssl_exclude_verify_flags"] == [ssl.VERIFY_X509_STRICT, ssl.VERIFY_X509_PARTIAL_CHAIN]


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
