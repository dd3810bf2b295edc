"""Compares the served PCR (linear time, ONNX) and CAR (folded) with the paper's equations as written."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from benchmarks.reference_model import export_reference, reference_models
from benchmarks.reference_scorer import Reference
from export import bundle as exporting
from export.parity import RequestShape, trial_page
from mirec.bundle import BundleError, load_bundle
from models.evaluation.scoring import PageScorer
from tests.support.planted import planted_pages, scrambled

WEIGHTS = {"click": 1.0, "purchase": 0.02}


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory, one_thread):
    return scrambled(planted_pages(150), tmp_path_factory.mktemp("shards"))


@pytest.fixture(scope="module")
def path(checkpoint, tmp_path_factory):
    path = tmp_path_factory.mktemp("bundle")
    exporting.export_bundle(checkpoint, path)
    return path


def make_reference(path, models=None):
    pcr, car = models or reference_models(path, whole_lists=False)
    return Reference(
        load_bundle(path),
        lambda *arrays: [result.numpy() for result in pcr(*map(torch.from_numpy, arrays))],
        lambda *arrays: [car(*map(torch.from_numpy, arrays)).numpy()],
    )


def largest_difference(reference, checkpoint, shape):
    request = PageScorer(reference.bundle).request(trial_page(checkpoint, shape))
    served = reference.bundle.scorer(request, WEIGHTS)
    expected = reference.scorer(request, WEIGHTS)
    differences = [served.pointwise / expected.pointwise - 1]
    for slot, candidate in enumerate(np.random.default_rng(0).permutation(sum(shape.sizes))[:8]):
        differences += list(np.divide(served.score(slot), expected.score(slot)) - 1)
        served.place(candidate)
        expected.place(candidate)
    return np.abs(differences).max()


@settings(max_examples=25)
@given(
    st.lists(st.integers(0, 45), min_size=1, max_size=6).filter(any), st.integers(0, 50), st.integers(0, 4)
)
@example([1], 0, 0)
@example([400, 33, 0, 267], 50, 0)
@example([2] * 64, 3, 2)
def test_served_scores_are_those_of_the_equations(path, checkpoint, sizes, history, earlier):
    assert (
        largest_difference(make_reference(path), checkpoint, RequestShape("any", sizes, history, earlier))
        < 1e-4
    )


def test_the_cut_to_32_changes_only_longer_lists(path, checkpoint):
    whole = make_reference(path, reference_models(path, whole_lists=True))
    assert largest_difference(whole, checkpoint, RequestShape("short", [32, 5], 9)) < 1e-4
    assert largest_difference(whole, checkpoint, RequestShape("long", [60, 5], 9)) > 1e-3


def test_every_layer_of_pcr_and_car_shows_in_the_comparison(path, checkpoint):
    pcr, car = reference_models(path, whole_lists=False)
    reference = make_reference(path, (pcr, car))
    shape = RequestShape("any", [9, 4, 6], 12)
    layers = [name for name in pcr.weights if name.startswith(("pcr.", "car."))]
    assert len(layers) > 25
    for name in layers:
        original = pcr.weights[name]
        pcr.weights[name] = -pcr.weights[name]
        assert largest_difference(reference, checkpoint, shape) > 2e-4, name
        pcr.weights[name] = original


def test_a_bundle_that_differs_from_torch_is_not_written(checkpoint, tmp_path, monkeypatch):
    other = copy.deepcopy(checkpoint)
    other.progress.best["pcr.evolution.interest_value.weight"] *= 1.1
    files = exporting.bundle_files(other)
    monkeypatch.setattr(exporting, "bundle_files", lambda _: files)
    with pytest.raises(BundleError, match="differs from the trained network"):
        exporting.export_bundle(checkpoint, tmp_path / "bundle")
    assert not (tmp_path / "bundle").exists()


def test_scores_that_are_not_finite_raise(path, checkpoint):
    bundle = load_bundle(path)
    request = PageScorer(bundle).request(trial_page(checkpoint, RequestShape("any", [3], 2)))
    request.rows[1, 0] = np.nan
    with pytest.raises(BundleError, match="not finite"):
        bundle.scorer(request, WEIGHTS)


@pytest.mark.long
# torch's exporter trips its own deprecation, and warns whenever two inputs share an axis.
@pytest.mark.filterwarnings("ignore:.*LeafSpec:FutureWarning", "ignore:# The axis name:UserWarning")
def test_the_equations_exported_to_onnx_give_the_same_scores(path, checkpoint, tmp_path):
    export_reference(path, tmp_path, whole_lists=True)
    exported = Reference.from_onnx(load_bundle(path), tmp_path)
    for shape in (RequestShape("one", [1], 0), RequestShape("several", [32, 5, 20, 1], 50, 3)):
        assert largest_difference(exported, checkpoint, shape) < 1e-4
