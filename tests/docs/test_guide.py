"""Runs the commands of docs/guide.md in order, against a real server."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from mirec.logs.reading import count_pages
from tests.support.docs import examples_in
from tests.support.processes import Server
from tests.support.waiting import wait_for

DOCUMENTED_URL = "http://127.0.0.1:8000"


@pytest.mark.long
def test_the_guide_leads_from_an_empty_folder_to_a_model_trained_on_its_logs(tmp_path, started):
    home = tmp_path / "home"
    home.mkdir()
    env = {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "no_proxy": "*",
        "OMP_NUM_THREADS": "1",
    }
    server = None
    for block in examples_in("guide.md"):
        if block.startswith("[feeds"):
            (home / "mirec.toml").write_text(block)
            continue
        for command in re.split(r"\n(?=mirec |curl )", block.strip()):
            if command.startswith("mirec up"):
                server = started(
                    Server(*command.split()[1:], log=tmp_path / "up.log", cwd=home)
                ).wait_until_ready()
                env["MIREC_URL"] = server.url
                continue
            if command.startswith("mirec train"):
                wait_for(lambda: count_pages(home / "mirec-data/logs/home") >= 300, timeout=60)
            command = command.replace(DOCUMENTED_URL, env.get("MIREC_URL", ""))
            run = subprocess.run(
                command, shell=True, cwd=home, env=os.environ | env, capture_output=True, text=True
            )
            assert run.returncode == 0, command + run.stdout + run.stderr

    trained = json.loads((home / "bundles/home/manifest.json").read_text())["id"]
    for page in ("api.md", "../README.md"):
        body = next(
            re.search(r"\{.*\}", block, re.DOTALL)[0] for block in examples_in(page) if '"channels"' in block
        )
        wait_for(lambda: server.http.post("/v1/feeds/home/rank", content=body).json()["model"] == trained)  # noqa: B023
