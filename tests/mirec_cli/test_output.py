"""What every command prints for a mistake, and for `--json`."""

import json
import os

import pytest

from tests.support.processes import run_mirec


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["train", "logs"], "--out"),
        (["demo", "--port", "eighty"], "--port"),
        (["status", "--ulr", "x"], "--ulr"),
        (["import", "tabel"], "tabel"),
    ],
)
def test_a_mistake_on_the_command_line_gets_one_line_that_names_it(arguments, named):
    refused = run_mirec(*arguments, check=False)
    (line,) = refused.stderr.splitlines()
    assert refused.returncode == 2
    assert line.startswith("mirec: ")
    assert named in line


def test_no_command_gets_the_list_of_commands():
    assert "\nCommands:\n" in run_mirec(check=False).stderr


def test_json_is_json_whatever_the_terminals_encoding(tmp_path):
    (tmp_path / "log.csv").write_text("u,i,t,c,ch\n1,2,2026-03-14,1,vidéos 🎬\n", "utf-8")
    flags = ["--user=u", "--item=i", "--time=t", "--label=click=c", "--channel=ch", "--out=logs", "--json"]
    env = os.environ | {"PYTHONIOENCODING": "ascii"}
    printed = run_mirec("import", "table", "log.csv", *flags, cwd=tmp_path, env=env, encoding="utf-8").stdout
    assert json.loads(printed)["channels"] == {"vidéos 🎬": 1}
