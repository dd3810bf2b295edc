"""The GitHub workflow, against GitHub's schema as check-jsonschema ships it."""

import subprocess
import sys

import yaml

from tests.support.paths import ROOT

WORKFLOW = ROOT / ".github" / "workflows" / "ci.yml"


def check_schema(path):
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.github-workflows", path]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_workflow_fits_the_schema_and_a_misspelled_key_does_not(tmp_path):
    result = check_schema(WORKFLOW)
    assert result.returncode == 0, result.stdout + result.stderr

    misspelled = tmp_path / "ci.yml"
    misspelled.write_text(WORKFLOW.read_text().replace("timeout-minutes", "timeout-minute"))
    assert "Schema validation errors" in check_schema(misspelled).stdout


def test_the_workflow_runs_the_ci_script_on_python_3_11_and_3_13():
    job = yaml.safe_load(WORKFLOW.read_text())["jobs"]["test"]
    assert job["strategy"]["matrix"]["python"] == ["3.11", "3.13"]
    assert "${{ matrix.python }}" in job["container"]["image"]
    assert job["steps"][-1] == {"run": ".ci/run"}
