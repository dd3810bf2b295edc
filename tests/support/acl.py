"""Redis users for tests, with the permissions that docs/redis.md gives or with others."""

import re

from tests.support.paths import ROOT

_MANUAL = ROOT / "docs" / "redis.md"


def documented_rules(*additions):
    """The rules of the manual's ACL line, and of the rows of its table that begin with these words."""
    manual = _MANUAL.read_text()
    lines = [re.search(r"^ACL SETUSER mirec on >PASSWORD (.*)", manual, re.MULTILINE)[1]]
    lines += [re.search(rf"^\| {row}.* \| `(\+.*)` \|", manual, re.MULTILINE)[1] for row in additions]
    return " ".join(lines).replace("\\|", "|").split()


def url_of_user(url, servers, rules):
    """Give the user `app` exactly these rules on each server, and return `url` with its login."""
    for server in servers:
        server.client.execute_command("ACL", "SETUSER", "app", "reset", "on", ">pw", *rules)
    return re.sub(r"://(.*@)?", "://app:pw@", url)
