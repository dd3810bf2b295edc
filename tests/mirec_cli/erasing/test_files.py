"""Taking erased users out of bundles and checkpoints on disk."""

import io
import os
import shutil
import stat
import threading
from zlib import crc32

import numpy as np
import pytest
import torch
from msgspec.structs import replace

from export.bundle import export_bundle
from mirec.bundle import folder, load_bundle
from mirec.bundle.folder import kept_models, read_files, read_state, roll_back, write_files
from mirec.bundle.training_files import scratch_folder
from mirec.features.known_users import UserTimes, user_hash
from mirec.logs.records import decode_features
from mirec.settings import load_settings
from mirec_cli.erasing.files import erase_from_files
from models.evaluation.scoring import PageScorer
from models.training.checkpoint import load_checkpoint
from tests.support.paths import DEMO_BUNDLE, FROZEN_V1, FROZEN_V2
from tests.support.planted import planted_pages, raw
from tests.support.shop import logs_of, train

pytestmark = pytest.mark.usefixtures("one_thread")

NOW = 2**42
FEED = '[feeds.home]\nmodel = "bundle"\nchannels = {goods = {}}\n'
# Each pair has one CRC-32.
TWINS = "plumless", "buckeroo"
TWIN_OF_A_STRANGER, STRANGER = "codding", "gnu"
# An id with the same token as a feature's value.
LIKE_A_FEATURE = "user.likes=red"
PAGE = planted_pages(100)[-1]


@pytest.fixture(scope="module")
def trained(tmp_path_factory, one_thread):
    """A folder with logs, a bundle and its checkpoint. "frequent" has an embedding, and "late" comes late."""
    home = tmp_path_factory.mktemp("trained")
    pages = planted_pages(400)
    names = {"u1": TWINS[0], "u2": TWINS[1], "u3": TWIN_OF_A_STRANGER}
    names |= {f"u{n}": "frequent" for n in range(21, 60, 3)}
    pages[200].user_id = pages[300].user_id = "late"
    for page in pages:
        page.user_features = raw(**decode_features(page.user_features), email=f"{page.user_id}@example.com")
        page.user_id = names.get(page.user_id, page.user_id)
    assert train(logs_of(home / "logs", pages), home / "bundle", "--force").error is None
    return home


@pytest.fixture
def home(trained, tmp_path):
    return shutil.copytree(trained, tmp_path, dirs_exist_ok=True)


def erase(home, *users, at_ms=NOW, settings=FEED, copy_seconds=0):
    (home / "mirec.toml").write_text(settings)
    erasures = UserTimes(np.array([*map(user_hash, users)], np.uint64), np.full(len(users), at_ms))
    return list(erase_from_files(load_settings(home / "mirec.toml"), erasures, copy_seconds=copy_seconds))


def scores(bundle, *users):
    """For each user, the full model's predictions of one page, and its order."""
    scorer = PageScorer(load_bundle(bundle), {"click": 1})
    pages = [replace(PAGE, user_id=user) for user in users]
    return [(scorer.heads_as_shown(page).tolist(), scorer.fill(page, 6).slots) for page in pages]


def arrays_in(file):
    if file.suffix == ".npz":
        return dict(np.load(io.BytesIO(file.read_bytes())))
    return {name: tensor.numpy() for name, tensor in torch.load(file)["arrays"].items()}


def rows_of(user, file, channels=("goods", "clips", "ads", "shop", "news")):
    """The number of rows that the user's id leads to, in each table."""
    arrays = arrays_in(file)
    token = crc32(user.encode())
    affinities = [(token * 0x9E3779B1 + crc32(name.encode())) % 2**32 for name in channels]
    return (
        int((arrays["effects.viewer.tokens"] == token).sum()),
        int(np.isin(arrays["effects.channel.tokens"], affinities).sum()),
        int((arrays["vocabulary.viewer"] == token).sum()),
        int((arrays.get("users.hashes", np.zeros(0, np.uint64)) >> 32 == token).sum()),
    )


def files_in(home):
    return sorted([*home.rglob("arrays.npz"), *home.rglob("*checkpoint")])


def contents(home):
    return {file: file.read_bytes() for file in home.rglob("*") if file.is_file() and file.suffix != ".toml"}


def test_an_erased_user_scores_as_a_stranger_and_nobody_else_changes(home):
    bundle = home / "bundle"
    others = ["never seen", None, *(f"u{n}" for n in range(4, 20))]
    model, before = load_bundle(bundle).id, scores(bundle, *others)
    assert [rows_of("frequent", file) for file in files_in(home)] == [(1, 3, 1, 1)] * 2
    assert scores(bundle, "frequent") != before[:1]

    assert erase(home, "frequent") == []

    assert [rows_of("frequent", file) for file in files_in(home)] == [(0, 0, 0, 0)] * 2
    assert (load_bundle(bundle).id, scores(bundle, "frequent", *others)) == (model, before[:1] + before)
    export_bundle(load_checkpoint(home / "bundle.checkpoint"), home / "exported")
    assert scores(home / "exported", "frequent", *others) == before[:1] + before
    unchanged = contents(home)
    assert (erase(home, "frequent", "never seen"), contents(home)) == ([], unchanged)


def test_no_effect_is_kept_under_a_feature_that_names_the_user(trained):
    assert load_bundle(trained / "bundle").description.ignored_features.keys() == {"user.email"}


def test_users_are_erased_one_after_another_until_none_is_left(home):
    users = sorted({f"u{n}" for n in range(21)} | {"frequent", "late"}, key=user_hash, reverse=True)
    (stranger,) = scores(home / "bundle", "never seen")
    for user in users:
        assert erase(home, user) == []
    export_bundle(load_checkpoint(home / "bundle.checkpoint"), home / "exported")
    for bundle in (home / "bundle", home / "exported"):
        assert scores(bundle, *users) == [stranger] * len(users)
    assert {rows_of(user, file) for user in users for file in files_in(home)} == {(0, 0, 0, 0)}


def test_a_checkpoint_loses_the_users_embedding_and_a_resumed_run_does_not_bring_them_back(home):
    def embeddings():
        content = torch.load(home / "bundle.checkpoint")
        trainer = content["trainer"]
        name = "embedding.viewers.table.weight"
        tables = [content["best"][name], trainer["network"][name], trainer["averaged"][name]]
        moments = [each for state in trainer["optimizer"]["state"].values() for each in state.values()]
        return {bool(table[row].any()) for table in tables + moments if table.shape == tables[0].shape}

    vocabulary = arrays_in(home / "bundle.checkpoint")["vocabulary.viewer"].tolist()
    row = vocabulary.index(crc32(b"frequent")) - len(vocabulary)
    assert embeddings() == {True}
    erase(home, "frequent")
    assert embeddings() == {False}

    assert train(home / "logs", home / "bundle", "--resume", "--force", epochs=2).error is None
    assert len(kept_models(home / "bundle")) == 2
    assert {rows_of("frequent", file) for file in files_in(home)} == {(0, 0, 0, 0)}


def test_a_model_of_only_later_pages_keeps_the_user(home):
    unchanged = contents(home)
    assert (erase(home, "late", at_ms=199_999), contents(home)) == ([], unchanged)
    erase(home, "late", at_ms=200_000)
    assert {rows_of("late", file) for file in files_in(home)} == {(0, 0, 0, 0)}


def test_a_shared_token_costs_nobody_a_row_unless_the_erased_user_is_in_that_row(home):
    assert crc32(STRANGER.encode()) == crc32(TWIN_OF_A_STRANGER.encode())
    unchanged = contents(home)
    assert rows_of(LIKE_A_FEATURE, home / "bundle.checkpoint") == (1, 0, 1, 0)
    assert (erase(home, STRANGER, LIKE_A_FEATURE), contents(home)) == ([], unchanged)
    erase(home, TWINS[0])
    assert {rows_of(TWINS[0], file)[:3] for file in files_in(home)} == {(0, 0, 0)}


@pytest.mark.parametrize("frozen", [FROZEN_V1, FROZEN_V2, FROZEN_V2 / "neighbours"])
def test_released_bundles_and_checkpoints_are_erased_too(frozen, tmp_path):
    bundle = shutil.copytree(frozen / "bundle", tmp_path / "bundle")
    shutil.copy(frozen / "model.checkpoint", tmp_path / "bundle.checkpoint")
    others = ["never seen", "u6", "u8"]
    before = scores(bundle, *others)
    assert all(all(rows_of("u5", file)[:2]) for file in files_in(tmp_path))

    assert erase(tmp_path, "u5", LIKE_A_FEATURE) == []

    export_bundle(load_checkpoint(tmp_path / "bundle.checkpoint"), tmp_path / "exported")
    assert {rows_of("u5", file) for file in files_in(tmp_path)} == {(0, 0, 0, 0)}
    assert scores(bundle, "u5", *others) == before[:1] + before
    assert load_bundle(bundle).id == load_bundle(frozen / "bundle").id


def add_models(bundle, count):
    files = read_files(bundle)[1]
    for spaces in range(1, count + 1):
        write_files(bundle, files | {"model.json": files["model.json"] + b" " * spaces})


def test_every_kept_model_is_erased_and_can_still_be_rolled_back_to(home):
    bundle = home / "bundle"
    files = read_files(bundle)[1]
    add_models(bundle, 4)
    roll_back(bundle)
    kept, state, runs = kept_models(bundle), read_state(bundle), (bundle / "runs.json").read_bytes()
    erase(home, "u5")
    erase(home, "u8")
    assert (kept_models(bundle), read_state(bundle), (bundle / "runs.json").read_bytes()) == (
        kept,
        state,
        runs,
    )
    assert roll_back(bundle) == kept[1]
    assert [load_bundle(bundle).id for model in kept if roll_back(bundle, model)] == kept
    # Writing a kept model again does not restore its first content.
    write_files(bundle, files)
    assert [rows_of("u5", file) for file in files_in(home)] == [(0, 0, 0, 0)] * 6


def test_arms_removed_feeds_and_what_killed_runs_left_are_all_reached(home):
    data = home / "mirec-data"
    (data / "training/gone").mkdir(parents=True)
    for copy in ("arm", "mirec-data/models/gone"):
        shutil.copytree(home / "bundle", home / copy)
    (model,) = (home / "bundle").glob("*/")
    shutil.copytree(model, home / "bundle/0123abcd")
    for copy in (
        "arm.checkpoint",
        "mirec-data/models/lone.checkpoint",
        "mirec-data/training/gone/checkpoint",
    ):
        shutil.copy(home / "bundle.checkpoint", home / copy)
    left = [
        model / ".arrays.npz.unfinished",
        home / ".bundle.checkpoint.unfinished",
        home / ".bundle.checkpoint.shards-3/training-0.npz",
        data / "models/.never.checkpoint.shards-0/training-0.npz",
        data / "training/gone/.checkpoint.shards-0/training-0.npz",
    ]
    for file in left:
        file.parent.mkdir(exist_ok=True)
        file.touch()
    arms = '[feeds.home.experiments.e]\ncontrol = "a"\narms = {a = {}, b = {model = "arm"}}'

    with scratch_folder(home / "arm.checkpoint", "0") as in_use:
        assert erase(home, "u5", settings=FEED + arms, copy_seconds=60) == []
        assert in_use.is_dir()

    assert [file for file in left if file.exists()] == []
    assert [file.parent.name for file in files_in(home) if any(rows_of("u5", file))] == ["0123abcd"]
    erase(home, "u5")
    assert [rows_of("u5", file) for file in files_in(home)] == [(0, 0, 0, 0)] * 8


def test_the_packaged_model_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.setattr("mirec_cli.erasing.files.replace_model_file", lambda *_: pytest.fail("rewritten"))
    (file,) = DEMO_BUNDLE.glob("*/arrays.npz")
    user = next(f"u{n}" for n in range(100) if rows_of(f"u{n}", file)[0])
    assert erase(tmp_path, user, settings=FEED.replace("bundle", str(DEMO_BUNDLE))) == []


def test_a_reader_finds_a_whole_model_throughout(home):
    writer = threading.Thread(target=lambda: [erase(home, f"u{n}") for n in range(4, 14)])
    writer.start()
    versions = set()
    while writer.is_alive():
        versions.add(read_files(home / "bundle")[1]["arrays.npz"])
    assert len(versions) > 2


@pytest.mark.parametrize("writes", [1, 2])
def test_a_rewrite_that_is_cut_off_leaves_every_model_whole(home, monkeypatch, writes):
    add_models(bundle := home / "bundle", 1)
    kept = kept_models(bundle)
    allowed = iter(range(writes))
    replace_content = folder.replace_content

    def fill_disk(file, content):
        if next(allowed, None) is None:
            raise OSError("no space left")
        replace_content(file, content)

    with monkeypatch.context() as patch:
        patch.setattr(folder, "replace_content", fill_disk)
        assert "no space left" in erase(home, "u5")[0]
    assert [load_bundle(bundle).id for model in kept if roll_back(bundle, model)] == kept
    assert erase(home, "u5", "u8") == []
    assert [load_bundle(bundle).id for model in kept if roll_back(bundle, model)] == kept
    assert {rows_of("u5", file) for file in files_in(home)} == {(0, 0, 0, 0)}


def test_a_damaged_file_is_named_and_stops_no_other(home):
    add_models(home / "bundle", 1)
    damaged, sound, checkpoint = files_in(home)
    damaged.write_bytes(damaged.read_bytes()[:-50])
    torch.save({"version": 2, "trainer": os.getcwd}, checkpoint)
    problems = erase(home, "u5")
    assert [problem.partition(":")[0] for problem in problems] == [str(damaged.parent), str(checkpoint)]
    assert rows_of("u5", sound) == (0, 0, 0, 0)


def test_a_rewritten_file_keeps_its_mode(home):
    modes = dict(zip([*files_in(home), home / "bundle/manifest.json"], (0o600, 0o400, 0o640), strict=True))
    for file, mode in modes.items():
        file.chmod(mode)
    erase(home, "u5")
    assert {file: stat.S_IMODE(file.stat().st_mode) for file in modes} == modes
