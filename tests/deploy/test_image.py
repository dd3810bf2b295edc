"""Builds the Dockerfile, and serves a page from the image."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import tomllib
from contextlib import suppress

import httpx
import psutil
import pytest

from tests.support.calls import ids_of, offered, rank
from tests.support.paths import ROOT
from tests.support.processes import Process
from tests.support.waiting import free_port, wait_for

KEY = "admin-secret"
# What the official Python image has and the Dockerfile relies on, as Debian 12's packages.
STAND_IN_PACKAGES = "python3,python3-venv,libpython3-dev,python-is-python3,passwd,libstdc++6"


def run(*command):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout.strip()


def has_docker_engine():
    return shutil.which("docker") and subprocess.run(["docker", "info"], capture_output=True).returncode == 0


def with_docker(folder, port):
    name = f"mirec-test-{secrets.token_hex(4)}"
    run("docker", "build", "--tag", name, ROOT)
    options = [
        "--rm",
        "--name",
        name,
        "--publish",
        f"127.0.0.1:{port}:8000",
        "--env",
        f"MIREC_ADMIN_KEYS={KEY}",
    ]
    container = Process(["docker", "run", *options, name], folder / "container.log")
    try:
        yield container, ["docker", "exec", name]
    finally:
        container.stop(timeout=60)
        run("docker", "rmi", "--force", name)
    assert container.popen.returncode == 0, container.output()


def commit_stand_in_base(buildah, root):
    """Stand in for the Dockerfile's base image with Debian's Python and a folder of wheels."""
    run("mmdebstrap", "--quiet", "--variant=apt", f"--include={STAND_IN_PACKAGES}", "bookworm", root)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    # redis needs async-timeout on Debian's Python 3.11.2.
    wheels = [*project["project"]["dependencies"], *project["build-system"]["requires"], "async-timeout"]
    options = ["--python-version=3.11", "--only-binary=:all:", "-c", ROOT / "requirements.lock"]
    run(sys.executable, "-m", "pip", "download", *options, "--dest", root / "wheels", *wheels)
    base = run(*buildah, "from", "scratch")
    run(*buildah, "add", base, root, "/")
    variables = [
        "PIP_FIND_LINKS=/wheels",
        "PIP_NO_INDEX=1",
        "PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
    ]
    run(*buildah, "config", *(f"--env={variable}" for variable in variables), base)
    run(*buildah, "commit", "--rm", base, "localhost/python:3.11-slim")


def with_buildah(folder, port):
    """The container shares this machine's network, so it is told to listen on loopback."""
    buildah = ["buildah", "--root", folder / "store", "--runroot", folder / "run", "--storage-driver", "vfs"]
    commit_stand_in_base(buildah, folder / "root")
    run(
        *buildah, "bud", "--format", "docker", "--isolation", "chroot", "--pull-never", "--tag", "mirec", ROOT
    )
    config = json.loads(run(*buildah, "inspect", "--type", "image", "localhost/mirec"))["Docker"]["config"]
    name = run(*buildah, "from", "--pull-never", "localhost/mirec")
    variables = [f"MIREC_ADMIN_KEYS={KEY}", "MIREC_HOST=127.0.0.1", f"MIREC_PORT={port}"]
    inside = [*buildah, "run", "--isolation", "chroot", *(f"--env={each}" for each in variables), name, "--"]
    container = Process([*inside, *config["Entrypoint"], *config["Cmd"]], folder / "container.log")
    try:
        yield container, inside
    finally:
        # buildah would kill the program instead of passing the signal on.
        with suppress(psutil.NoSuchProcess):
            for process in psutil.Process(container.pid).children(recursive=True):
                if [process.name()] == config["Entrypoint"]:
                    process.terminate()
        container.popen.wait(60)
        # The copies of the file system take gigabytes.
        run(*buildah, "rm", "--all")
        run(*buildah, "rmi", "--all", "--force")
        shutil.rmtree(folder / "root")
    assert container.popen.returncode == 0, container.output()


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def container(tmp_path, port):
    """The running image's process, and the start of a command that runs a program inside it."""
    if has_docker_engine():
        yield from with_docker(tmp_path, port)
    elif shutil.which("buildah") and shutil.which("mmdebstrap") and os.geteuid() == 0:
        yield from with_buildah(tmp_path, port)
    else:
        pytest.skip("needs a Docker engine, or root with buildah and mmdebstrap")


@pytest.mark.long
def test_the_image_builds_and_serves_a_page(container, port):
    process, inside = container
    headers = {"Authorization": f"Bearer {KEY}"}
    with httpx.Client(
        base_url=f"http://127.0.0.1:{port}", headers=headers, timeout=20, trust_env=False
    ) as http:

        def is_ready():
            assert process.popen.poll() is None, process.output()
            with suppress(httpx.TransportError):
                return http.get("/readyz").json()["redis"]

        wait_for(is_ready, timeout=120, interval=0.5)
        assert ids_of(rank(http, channels={"products": offered("p", 2)})) == ["p0", "p1"]
        for path in ("/", "/docs", "/metrics", "/static/plotly.min.js", "/static/swagger-ui-bundle.js"):
            assert http.get(path).status_code == 200, path

    assert run(*inside, "id", "-u") == "10001"
    checks = json.loads(run(*inside, "mirec", "check", "--json"))["checks"]
    assert {check["check"]: check["result"] for check in checks}["kernels"] == "ok"
