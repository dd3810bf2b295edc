"""The list of commands that mirec needs agrees with the source and with the manual."""

import ast
import re

from redis.asyncio import Redis

from mirec.redis.commands import required_commands
from tests.support.acl import documented_rules
from tests.support.paths import ROOT

PACKAGES = ("mirec", "mirec_cli", "service", "exposure_controller", "ingest")
# HELLO needs no permission, INFO is optional, and the other two go only to the embedded Valkey.
NOT_REQUIRED = {"HELLO", "INFO", "DBSIZE", "BGREWRITEAOF"}
# redis-py's methods that are not named after their command.
METHODS = {"delete": "DEL", "scan_iter": "SCAN", "mget_nonatomic": "MGET", "pipeline": "MULTI"}


def possible_commands(source):
    """Yield each word that may be a command: a text in capitals, a call in Lua, or a method of `redis`."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Constant(str(text)):
                yield from re.findall(r"\A([A-Z]+)(?: [A-Z]+)?\Z", text)
                yield from map(str.upper, re.findall(r"""redis\.p?call\(\s*['"](\w+)""", text))
            case ast.Call(ast.Attribute(receiver, method)) if hasattr(Redis, method) or method in METHODS:
                if ast.unparse(receiver).endswith("redis"):
                    yield METHODS.get(method, method.partition("_")[0].upper())


def test_the_scan_finds_each_way_of_sending_a_command():
    source = (
        """call(redis, "COPY"); self._redis.hlen(key); redis.delete(key); Script("redis.pcall('sort')")"""
    )
    assert set(possible_commands(source)) == {"COPY", "HLEN", "DEL", "SORT"}


def test_every_command_in_the_source_is_listed(valkey):
    known = {name.upper() for name in valkey.client.command()}
    sources = [path.read_text() for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    users = [source for source in sources if re.search(r"mirec\.(redis|store)", source)]
    used = {word for source in users for word in possible_commands(source)} & known
    listed = {name.partition("|")[0] for name in required_commands(cluster=True, database=1)}
    assert {"TIME", "XREAD", "XINFO", "GETDEL"} <= used
    assert used - NOT_REQUIRED - listed == set()


def test_the_manuals_acl_line_allows_those_commands_and_no_more():
    assert documented_rules() == ["~mirec:*", *(f"+{name.lower()}" for name in required_commands()), "+info"]
