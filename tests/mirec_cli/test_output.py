"""What every command prints for a mistake, and for `--json`."""

import json
import os

import pytest

from mirec_cli.output.tables import print_table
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


def test_names_are_text_in_a_tables_header_and_in_a_mistake(capsys, write_settings):
    print_table(["arm", ">\x1b[31mred\nline", ">>wide"], [["a", "1", "2"]])
    assert capsys.readouterr().out.splitlines()[0].split() == ["arm", r"\x1b[31mred\nline", ">wide"]

    config = write_settings('[feeds."\\u001b[2J"]\nexplore = 1\nchannels.a = {}')
    refused = run_mirec("check", "--config", config, check=False)
    assert r"feeds.\x1b[2J.explore" in refused.stderr
    assert "\x1b" not in refused.stdout + refused.stderr
