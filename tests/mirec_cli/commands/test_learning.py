"""The train, export and evaluate commands, and the checkpoints and bundles that they read and write."""

import json
import os
import shutil
import subprocess
import sys

import pytest
import torch
from rich.progress import Progress

from export.bundle import export_bundle
from mirec.bundle import load_bundle
from mirec.errors import InvalidInputError, NewerFormatError
from mirec.logs.reading import count_pages
from mirec.logs.writing import write_pages
from models.evaluation.scoring import PageScorer
from models.training.checkpoint import TrainingSource, load_checkpoint
from models.training.distributed import TrainingWorker
from models.training.loop import Recipe
from models.training.run import train
from tests.support.paths import FROZEN_V1, FROZEN_V2
from tests.support.planted import planted_pages
from tests.support.processes import run_mirec
from tests.support.waiting import free_port

pytestmark = pytest.mark.usefixtures("one_thread")
ONE_THREAD = {**os.environ, "OMP_NUM_THREADS": "1"}


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    write_pages(folder, planted_pages(300))
    return folder


def run(logs, checkpoint, *, epochs, resume=False, seed=0):
    recipe = Recipe(seed, max_epochs=epochs)
    bars = Progress(disable=True)
    start = load_checkpoint(checkpoint) if resume else TrainingSource(count_pages(logs), seed, {})
    return train(logs, start, checkpoint, recipe, worker=TrainingWorker(), bars=bars).checkpoint


def test_train_then_export_then_evaluate_without_torch(logs, tmp_path):
    arguments = "--out", tmp_path / "a", "--epochs", 1, "--field", "price=ignore", "--json"
    trained = json.loads(run_mirec("train", logs, *arguments, env=ONE_THREAD).stdout)
    assert trained["fields"] == {"colour": "category", "tags": "list", "user.likes": "category"}
    assert trained["difference_from_torch"] < 1e-4
    assert {entry.name for entry in tmp_path.iterdir()} == {"a", "a.checkpoint"}
    modes = {(entry.is_dir(), entry.stat().st_mode & 0o777) for entry in tmp_path.rglob("*")}
    assert modes == {(True, 0o700), (False, 0o600)}

    exported = run_mirec("export", trained["checkpoint"], "--out", tmp_path / "b", env=ONE_THREAD).stdout
    assert f"Wrote model {trained['model']}" in exported

    code = "import sys; sys.modules.update(torch=None, onnx=None); from mirec_cli.main import main; main()"
    command = [sys.executable, "-P", "-c", code, "evaluate", tmp_path / "b", logs]
    report = json.loads(subprocess.check_output([*command, "--json"]))
    assert (report["model"], report["pages"]) == (trained["model"], 300)
    assert f"AUC {report['auc']:.4f}" in subprocess.check_output(command, text=True)


def test_a_resumed_run_ends_as_an_unbroken_one_even_if_the_logs_grew(logs, tmp_path):
    unbroken = run(logs, tmp_path / "unbroken", epochs=2, seed=3)
    run(logs, tmp_path / "broken", epochs=1, seed=3)
    write_pages(tmp_path / "grown", planted_pages(350))
    resumed = run(tmp_path / "grown", tmp_path / "broken", epochs=2, resume=True)
    assert len(resumed.progress.losses) == 3
    assert resumed.progress.losses == unbroken.progress.losses
    assert export_bundle(resumed, tmp_path / "a").model == export_bundle(unbroken, tmp_path / "b").model

    write_pages(tmp_path / "other", planted_pages(300, seed=1))
    with pytest.raises(InvalidInputError, match="made from other pages"):
        run(tmp_path / "other", tmp_path / "broken", epochs=3, resume=True)


@pytest.mark.long
def test_two_processes_under_torchrun_train_one_model(logs, tmp_path):
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node", 2, "--master-addr", "127.0.0.1"]
    command = [sys.executable, *torchrun, "--master-port", free_port(), "-m", "mirec_cli", "train", logs]
    command += ["--out", tmp_path / "bundle", "--epochs", 3, "--json"]
    environment = {**ONE_THREAD, "CUDA_VISIBLE_DEVICES": ""}
    together = json.loads(subprocess.check_output(list(map(str, command)), env=environment))
    alone = run(logs, tmp_path / "alone", epochs=3).progress.losses
    assert load_bundle(tmp_path / "bundle").id == together["model"]
    assert together["workers"] == 2
    # The workers' shares of the validation slice add up to all of it, and they learn about as much as one.
    assert together["validation_loss_of_effects_alone"] == pytest.approx(alone[0], rel=1e-5)
    assert alone[0] - together["validation_loss"] > (alone[0] - min(alone)) / 2 > 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["train", "nowhere", "--out", "b"], "nowhere"),
        (
            ["train", "LOGS", "--out", "b", "--field", "price=money"],
            "number, category, list, vector, time, text, ignore",
        ),
        (["train", "LOGS", "--out", "LOGS"], "is not a bundle"),
        (["evaluate", "LOGS", "LOGS"], "is not a bundle"),
        (["evaluate", FROZEN_V1 / "bundle", "LOGS", "--action", "like"], "predicts click, purchase"),
    ],
)
def test_a_mistake_gets_one_line(logs, tmp_path, arguments, cause):
    result = run_mirec(*(logs if a == "LOGS" else a for a in arguments), check=False, cwd=tmp_path)
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1
    assert cause in line


def test_a_checkpoint_holds_no_objects_and_is_refused_if_damaged_or_newer(tmp_path):
    path = tmp_path / "checkpoint"
    content = torch.load(FROZEN_V1 / "model.checkpoint")
    torch.save({**content, "trainer": Recipe()}, path)
    with pytest.raises(InvalidInputError, match="not a checkpoint"):
        load_checkpoint(path)
    for damaged in (b"", b"text", (FROZEN_V1 / "model.checkpoint").read_bytes()[:5000]):
        path.write_bytes(damaged)
        with pytest.raises(InvalidInputError, match="damaged"):
            load_checkpoint(path)
    torch.save({"version": 3}, path)
    with pytest.raises(NewerFormatError, match="format version 3"):
        load_checkpoint(path)


def test_a_released_checkpoint_is_resumed_with_the_network_that_it_began_with(tmp_path):
    shutil.copy(FROZEN_V1 / "model.checkpoint", tmp_path / "checkpoint")
    before = load_checkpoint(tmp_path / "checkpoint")
    write_pages(tmp_path / "logs", planted_pages(before.source.pages))
    after = run(tmp_path / "logs", tmp_path / "checkpoint", epochs=before.progress.epochs + 1, resume=True)
    assert after.progress.losses[:-1] == before.progress.losses
    assert after.description.schema == before.description.schema
    export_bundle(after, tmp_path / "bundle")


@pytest.mark.parametrize(
    ("folder", "weights"),
    [(FROZEN_V1, {"click": 1, "purchase": 0.02}), (FROZEN_V2 / "neighbours", {"click": 1})],
)
def test_stored_bundles_and_checkpoints_still_give_their_scores(folder, weights, tmp_path):
    export_bundle(load_checkpoint(folder / "model.checkpoint"), tmp_path)
    expected = json.loads((folder / "model_scores.json").read_text())
    for path in (folder / "bundle", tmp_path):
        page = PageScorer(load_bundle(path), weights).fill(planted_pages(100)[-1], 6)
        assert page.slots == expected["slots"]
        assert page.utility == pytest.approx(expected["utility"], rel=1e-4)
