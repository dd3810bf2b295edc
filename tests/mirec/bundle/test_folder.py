"""A bundle's folder: replacing and rolling back models, and refusing damaged ones."""

import json
import shutil
import threading

import pytest

from mirec.bundle import BundleError, bundle_stamp, load_bundle
from mirec.bundle.folder import (
    kept_models,
    read_files,
    read_state,
    replace_model_file,
    roll_back,
    unpin,
    write_files,
)
from tests.support.paths import FROZEN_V1
from tests.support.processes import run_mirec


def model(number):
    return {"a.bin": bytes([number]) * 1000, "b.bin": bytes([number])}


@pytest.fixture
def bundle(tmp_path):
    return shutil.copytree(FROZEN_V1 / "bundle", tmp_path / "bundle")


def test_the_last_five_models_are_kept_and_any_of_them_can_be_made_current(tmp_path):
    ids = [write_files(tmp_path, model(number)) for number in (0, 1, 2, 3, 4, 5, 6, 6)]
    assert {entry.name for entry in tmp_path.iterdir() if entry.is_dir()} == set(ids[2:])
    assert kept_models(tmp_path) == ids[6:1:-1]
    assert roll_back(tmp_path) == ids[5]
    assert read_files(tmp_path) == (ids[5], model(5))
    assert roll_back(tmp_path) == ids[6]

    assert roll_back(tmp_path, ids[2]) == ids[2]
    newest = write_files(tmp_path, model(7))
    assert kept_models(tmp_path) == [newest, ids[2], ids[6], ids[5], ids[4]]
    with pytest.raises(BundleError, match=f"no intact model {ids[3]}; it has {newest}, {ids[2]}"):
        roll_back(tmp_path, ids[3])


def test_a_rollback_pins_the_model_until_it_is_undone_unpinned_or_replaced(tmp_path):
    oldest, older, newest = (write_files(tmp_path, model(number)) for number in range(3))
    roll_back(tmp_path)
    assert read_state(tmp_path) == (older, newest)
    roll_back(tmp_path, oldest)
    assert read_state(tmp_path) == (oldest, newest)
    roll_back(tmp_path, newest)
    assert read_state(tmp_path) == (newest, None)
    roll_back(tmp_path)
    assert (unpin(tmp_path), read_state(tmp_path)) == (oldest, (oldest, None))
    roll_back(tmp_path)
    assert (write_files(tmp_path, model(3)), None) == read_state(tmp_path)


@pytest.fixture(params=["previous.json alone", "beside older.json"])
def released_ids(request, tmp_path):
    """The ids, newest first, of the two models of a folder that is laid out as either release left it."""
    ids = [write_files(tmp_path, model(number)) for number in (0, 1)]
    (previous,) = json.loads((tmp_path / "older.json").read_text())["models"]
    (tmp_path / "previous.json").write_text(json.dumps(previous | {"version": 1}))
    if request.param == "previous.json alone":
        (tmp_path / "older.json").unlink()
    return ids[::-1]


def test_a_released_folder_keeps_both_of_its_models(released_ids, tmp_path):
    newest = write_files(tmp_path, model(2))
    assert kept_models(tmp_path) == [newest, *released_ids]
    assert {file.name for file in tmp_path.glob("*.json")} == {"manifest.json", "older.json"}
    assert roll_back(tmp_path) == released_ids[0]


def test_a_released_folder_rolls_back_and_forth_after_an_erasure(released_ids, tmp_path):
    replace_model_file(tmp_path / released_ids[1] / "a.bin", b"erased")
    assert roll_back(tmp_path) == released_ids[1]
    assert read_files(tmp_path)[1]["a.bin"] == b"erased"
    assert roll_back(tmp_path) == released_ids[0]


def test_a_rollback_mends_a_damaged_manifest_and_refuses_a_damaged_model(tmp_path):
    first, second, _ = (write_files(tmp_path, model(number)) for number in range(3))
    (tmp_path / "manifest.json").write_text("{")
    assert roll_back(tmp_path) == second
    (tmp_path / first / "a.bin").write_bytes(b"damaged")
    with pytest.raises(BundleError, match=r"a\.bin is damaged"):
        roll_back(tmp_path)


def test_a_damaged_model_does_not_push_out_a_sound_earlier_one(tmp_path):
    first = write_files(tmp_path, model(1))
    second = write_files(tmp_path, model(2))
    (tmp_path / second / "a.bin").write_bytes(b"damaged")
    write_files(tmp_path, model(3))
    assert roll_back(tmp_path) == first


def test_a_reader_never_finds_a_mixture_while_models_are_replaced(tmp_path):
    write_files(tmp_path, model(0))
    writer = threading.Thread(target=lambda: [write_files(tmp_path, model(n)) for n in range(1, 30)])
    writer.start()
    found = []
    while writer.is_alive():
        found.append(read_files(tmp_path)[1])
    assert found
    assert all(files == model(files["b.bin"][0]) for files in found)


def test_the_stamp_changes_with_the_model_and_when_a_copy_completes(tmp_path):
    assert bundle_stamp(tmp_path / "nothing") is None
    first = write_files(tmp_path, model(1))
    stamps = [bundle_stamp(tmp_path)]
    assert bundle_stamp(tmp_path) == stamps[0]
    (tmp_path / first / "a.bin").unlink()
    stamps.append(bundle_stamp(tmp_path))
    write_files(tmp_path, model(2))
    stamps.append(bundle_stamp(tmp_path))
    (tmp_path / "manifest.json").write_text("{")
    assert len({None, *stamps, bundle_stamp(tmp_path)}) == 5


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(BundleError, match=r"holds notes\.txt"):
        write_files(tmp_path, model(1))
    with pytest.raises(BundleError, match="is a file"):
        write_files(tmp_path / "notes.txt", model(1))
    assert [entry.name for entry in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.parametrize("name", ["manifest.json", "*/model.json", "*/pcr.onnx", "*/arrays.npz"])
def test_a_cut_or_missing_file_is_refused_by_name(bundle, name):
    (file,) = bundle.glob(name)
    file.write_bytes(file.read_bytes()[:-20])
    with pytest.raises(BundleError, match=f"{file.name} is damaged"):
        load_bundle(bundle)
    file.unlink()
    with pytest.raises(BundleError, match=file.name):
        load_bundle(bundle)


def test_sound_files_that_are_no_model_are_refused(bundle):
    write_files(bundle, read_files(bundle)[1] | {"pcr.onnx": b"not a graph"})
    with pytest.raises(BundleError, match="cannot be used"):
        load_bundle(bundle)


def test_a_newer_format_is_refused_by_name(bundle):
    (bundle / "manifest.json").write_text('{"version": 3, "laid out": "otherwise"}')
    with pytest.raises(BundleError, match="format version 3"):
        load_bundle(bundle)


def test_rollback_is_one_command(bundle):
    refused = run_mirec("rollback", bundle, check=False)
    assert refused.returncode == 1
    assert "no earlier model" in refused.stderr
    original = load_bundle(bundle).id
    write_files(bundle, model(1))
    assert json.loads(run_mirec("rollback", bundle, "--json").stdout) == {"model": original}
    assert load_bundle(bundle).id == original
