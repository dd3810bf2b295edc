"""Runs the settings and the commands of docs/groups.md."""

import json
import subprocess

from mirec import Candidate, RankRequest, User
from tests.support.docs import examples_in
from tests.support.stack import ADMIN, running


def test_the_commands_work_and_a_story_is_pinned_once_for_each_user(tmp_path):
    settings = "[feeds.home.channels.posts]\n" + "".join(examples_in("groups.md", "toml"))
    request = RankRequest({"posts": [Candidate("a", 9)], "pinned": [Candidate("story", 0)]}, user=User("u"))
    with running(tmp_path, settings) as stack:
        replies = [
            subprocess.check_output(
                command.replace("http://127.0.0.1:8000", stack.server.url)
                + f" --silent --fail --noproxy '*' -H 'Authorization: Bearer {ADMIN}'",
                shell=True,
            )
            for command in "".join(examples_in("groups.md", "sh")).splitlines()
        ]
        pages = [[item.id for item in stack.client.rank("home", request).items] for _ in range(2)]

        assert stack.client.bounds("home").groups["coupons"].max_total == 8000
        assert [block["item"] for block in json.loads(replies[-2])["blocks"]] == ["p2", "p1"]
        assert [block.item for block in stack.client.blocks("home")] == ["p2"]
        assert pages == [["story", "a"], ["a"]]
