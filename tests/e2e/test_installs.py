"""An installed mirec must run from a user's own folder, whatever else is in it."""

import json
import os
import re
import shutil
import signal
import site
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from tests.support.paths import ROOT
from tests.support.processes import Server
from tests.support.waiting import wait_for

NOT_FOR_SERVING = ("torch", "onnx", "onnxscript", "sklearn", "locust", "matplotlib")


def run(*command, **options):
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True, **options
    ).stdout


def from_a_wheel(folder):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder / "dist", ROOT)
    return next((folder / "dist").glob("*.whl"))


def from_git(folder):
    """Return the URL of a new repository that holds the working tree, uncommitted changes included."""
    source = folder / "source"
    for name in run("git", "ls-files", "-co", "--exclude-standard", cwd=ROOT).splitlines():
        if (ROOT / name).is_file():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, source / name)
    identity = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for command in (["init"], ["add", "."], [*identity, "commit", "-m", "test"]):
        run("git", *command, cwd=source)
    return f"git+{source.as_uri()}"


def borrowing_dependencies(venv, package):
    """Install only mirec, for speed, and link in this environment's libraries except `NOT_FOR_SERVING`."""
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    wheels = venv / "wheels"
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "-w", wheels, package)
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        venv / "bin/python",
        "install",
        "--no-deps",
        *wheels.iterdir(),
    )
    (target,) = venv.glob("lib/*/site-packages")
    for library in Path(site.getsitepackages()[0]).iterdir():
        if (
            library.name not in NOT_FOR_SERVING
            and "mirec" not in library.name
            and not (target / library.name).exists()
        ):
            (target / library.name).symlink_to(library)


def with_its_own_dependencies(venv, package):
    run(sys.executable, "-m", "venv", venv)
    run(venv / "bin/pip", "install", package)


@pytest.mark.parametrize(
    ("package", "install"),
    [
        (from_a_wheel, borrowing_dependencies),
        pytest.param(from_a_wheel, with_its_own_dependencies, marks=pytest.mark.long),
        pytest.param(from_git, with_its_own_dependencies, marks=pytest.mark.long),
    ],
)
def test_the_demo_runs_beside_a_users_own_modules_without_torch(tmp_path, started, package, install):
    venv = tmp_path / "venv"
    home = tmp_path / "home"
    install(venv, package(tmp_path))
    home.mkdir()
    for name in ("models.py", "service.py"):
        (home / name).write_text("raise SystemExit('the wrong module')")
    assert subprocess.run([venv / "bin/python", "-c", "import torch"], capture_output=True).returncode == 1

    if shutil.which("cc"):
        run(venv / "bin/python", "-c", "import mirec.kernels._compiled", cwd=home)

    demo = started(Server("demo", log=tmp_path / "demo.log", cwd=home, program=[venv / "bin/mirec"]))
    demo.wait_until_ready()
    curl_line = wait_for(lambda: re.search(r"curl .*", demo.output()))[0]
    reply = json.loads(run("sh", "-c", curl_line, env={**os.environ, "no_proxy": "*"}))
    assert (len(reply["items"]), len(reply["model"])) == (3, 8)
    wait_for(lambda: re.search(r"\d+ s +[1-9][\d,]* +\d+\.\d%", demo.output()), timeout=60)
    assert demo.http.get("/").status_code == 200

    children = psutil.Process(demo.pid).children(recursive=True)
    demo.signal(signal.SIGINT)
    assert demo.popen.wait(40) == 0
    assert not any(child.is_running() for child in children)
    assert "Traceback" not in demo.output()
    assert sorted(path.name for path in home.iterdir()) == ["models.py", "service.py"]


def test_the_lock_file_holds_only_names_and_versions():
    lines = (ROOT / "requirements.lock").read_text().splitlines()
    assert "torch==2.13.0" in lines
    assert [line for line in lines if not re.fullmatch(r"[\w.-]+==[\w.]+", line)] == []
