"""The compiled kernels give the same results as NumPy's, and refuse arrays that do not fit."""

import copy
import os
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mirec.kernels import compiled, fallback
from mirec.live.items import item_columns
from tests.support.paths import ROOT

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
seeds = st.integers(0, 2**32).map(np.random.default_rng)


def floats(rng, *shape):
    return rng.normal(0, 0.3, shape).astype(np.float32)


def widths(rng, count):
    """Lengths on both sides of the kernels' blocks of 4, 8 and 32."""
    return rng.choice([1, 3, 4, 9, 32, 41, 64], count).tolist()


def channels_of(rng):
    return np.arange(4).repeat(rng.integers(0, 12, 4) + np.array([0, 1, 0, 0]))


def find_entries(rng):
    keys = [f"key {number}" for number in range(30)]
    slots = {key: slot for slot, key in enumerate(keys[:20], 1)}
    buckets = np.zeros(rng.integers(1, 60), np.int32)
    for key, slot in slots.items():
        buckets[hash(key) % len(buckets)] = slot
    hashes = np.array([-1, *map(hash, slots)])
    features = np.array([None, *(key.encode() for key in slots)], object)
    asked = rng.choice(keys, rng.integers(0, 40)).tolist()
    table = slots, buckets, hashes, np.zeros(21, bool), features, floats(rng, 21, 5)
    return *table, asked, floats(rng, len(asked), 5), [], []


def find_usage(rng):
    """A table that may be far too small, so that entries are found late, or have been replaced."""
    groups = int(rng.choice([0, 3, 64]))
    costs = int(rng.integers(groups == 0, 4))
    table = np.zeros((rng.integers(1, 40) + fallback.USAGE_PROBES, 4), np.int64)
    texts = [b"%d" % number for number in range(30)]
    for text in texts[:20]:
        start = hash(text) % (len(table) - fallback.USAGE_PROBES)
        row = start + (table[start : start + fallback.USAGE_PROBES, 0] == 0).argmax()
        table[row] = hash(text), rng.integers(-(2**63), 2**63), *floats(rng, 4).view(np.int64)
    asked = [texts[index] for index in rng.integers(30, size=rng.integers(0, 40))]
    return table, asked, groups, floats(rng, len(asked), groups + costs), []


def total_usage(rng):
    return floats(rng, rng.integers(20), 5), rng.random(5)


def add_usage_prices(rng):
    count = rng.integers(20)
    return floats(rng, count, 5), rng.random(5), rng.random(count)


def light_outputs(rng):
    outputs, count, size, match, history = widths(rng, 5)
    inputs = (
        floats(rng, count, size),
        floats(rng, count, match),
        floats(rng, 1, size),
        floats(rng, history, size),
    )
    return floats(rng, outputs, match + 5 * size + 1), *inputs, floats(rng, outputs, count)


def pad_lists(rng):
    sizes = rng.integers(1, 9, 3)
    return floats(rng, sizes.sum(), 6), sizes, floats(rng, 3, 5, 6), floats(rng, 3, 1, 5)


def car_outputs(rng):
    size, hidden, outputs, count = widths(rng, 4)
    shapes = [(2, size, 4, hidden), (5, size, hidden), (outputs, hidden), (3, hidden), (outputs, hidden)]
    shapes += [(2 * size + outputs + 1, count), (5, size)]
    last = [floats(rng, rows, count) for rows in (*rng.choice([0, outputs], 2), outputs)]
    return *(floats(rng, *shape) for shape in shapes), int(rng.integers(3)), *last


def update_contexts(rng):
    return floats(rng, 7, 9), *rng.integers([0, 0, 1], 7).tolist(), floats(rng, 5, 9)


def utilities(rng):
    terms = np.array([[1, 0], [2, 4], [3, 5]])[: rng.integers(4)]
    outputs = floats(rng, 6, 8) * np.float32(rng.choice([1, 200]))
    outputs[5, 0] = rng.choice([0, 0, np.inf])
    model = floats(rng, 6), terms, rng.random(len(terms)), bool(rng.integers(2)), floats(rng, 3, 4, 6), 2
    return *model, outputs, rng.permutation(20)[:8], rng.integers(4, size=20), np.zeros(20), np.zeros(20)


def field_keys(rng, count):
    """Where the keys of four fields start, and the keys of `count` items. Some are absent."""
    return np.array([0, 1, 2, 5, 6]), rng.integers(0, 4, (count, 6)).astype(np.float32)


def taste_features(rng):
    sizes = rng.integers(1, 12, 3)
    starts, keys = field_keys(rng, sizes.sum())
    wanted = rng.integers(0, 4, (2, 2)).astype(np.float32)
    return starts, np.array([2, 0]), wanted, sizes, keys, floats(rng, len(keys), rng.choice([2, 5]))


def add_neighbour(rng):
    starts, keys = field_keys(rng, 9)
    return floats(rng, 3, 4, 6), starts, keys, keys[0].copy(), floats(rng, 3, 6, 9)


def look_ahead(rng):
    *formula, offsets, _, _, targets, channel_rows, _, _ = utilities(rng)
    neighbours = floats(rng, 3, 4, 6), *field_keys(rng, 8), floats(rng, 3, 6, 8)
    scores = np.where(rng.random(20) < rng.random(), rng.normal(0, 0.03, 20), -np.inf)
    return *formula, *neighbours, offsets[0], floats(rng, 6, 8), targets, channel_rows, rng.random(20), scores


def first_shown(rng, count):
    return np.where(rng.random(count) < 0.3, np.inf, 9e5 - 10 ** rng.uniform(4, 6, count))


def live_offsets(rng):
    tokens = np.uint32([0, 5, 70_000, 2**32 - 1])
    evidence = np.abs(floats(rng, 4, 2, 2)) * np.float32([[rng.choice([-90, 9])], [30]])
    evidence[0] = 0
    table = tokens, evidence, rng.uniform(0, 1e6, 4), rng.uniform(7e5, 9e5, 4)
    parameters = np.array([8.5e5, 3e5, rng.choice([0, 0.5]), rng.uniform(0, 1e6)])
    tables = (
        floats(rng, 8, 2),
        evidence[::-1][: rng.choice([0, 4])].copy(),
        np.float32([1, -1]),
        1 + floats(rng, 4) / 3,
    )
    rows = np.hstack(
        [
            floats(rng, 7, 2),
            item_columns(rng.choice(np.uint32([*tokens[1:], 6]), 7), rng.random(7), first_shown(rng, 7)),
        ]
    )
    return *table, parameters, *tables, rows, 2, rng.integers(3, size=7), floats(rng, 4, 7)


def page_predictions(rng):
    targets = np.sort(rng.permutation(20)[:8])
    model = 1 + floats(rng, 6), floats(rng, 3, 4, 6), floats(rng, 5, 6, 8), floats(rng, rng.choice([0, 6]), 8)
    rows = np.hstack(
        [floats(rng, 20, 2), item_columns(rng.integers(2**32, size=20), rng.random(20), first_shown(rng, 20))]
    )
    request = targets, rng.integers(4, size=20), rows, 2, 850_000, bool(rng.integers(2))
    page = np.array([rng.permutation(targets)[:5], rng.integers(3, size=5)])
    return *model, *request, page, floats(rng, 5, 3), np.zeros((3, 5), int)


def slot_scores(rng):
    utility = rng.choice([0.1, 0.2, -0.3, np.nan], 12, p=[0.4, 0.4, 0.17, 0.03])
    return utility, np.full(12, 0.5), rng.choice([0, 0.1], 12), rng.random(12) < rng.random(), np.zeros(12)


def choose_shortlist(rng):
    channel = channels_of(rng)
    scores = rng.choice([-np.inf, *np.linspace(-1, 1, 9)], len(channel))
    limits = rng.integers(0, [[4], [12]], (2, 4))
    return scores, channel, limits, int(rng.integers(30)), np.ones(len(channel), bool), np.ones((2, 4), int)


def estimate_unscored(rng):
    channel = channels_of(rng)
    return *rng.random((2, len(channel))), rng.random(len(channel)) < 0.3, channel, np.zeros(len(channel))


CALLS = [
    find_entries,
    find_usage,
    total_usage,
    add_usage_prices,
    light_outputs,
    pad_lists,
    car_outputs,
    update_contexts,
    utilities,
    taste_features,
    add_neighbour,
    look_ahead,
    live_offsets,
    page_predictions,
    slot_scores,
    choose_shortlist,
    estimate_unscored,
]
TAKING_NO_INDEX = total_usage, add_usage_prices, light_outputs, slot_scores, estimate_unscored


def test_every_kernel_in_numpy_is_compared():
    kernels = {
        name
        for name, value in vars(fallback).items()
        if getattr(value, "__module__", "") == fallback.__name__
    }
    assert kernels == {call.__name__ for call in CALLS}


@needs_compiler
@pytest.mark.parametrize("call", CALLS)
@given(rng=seeds)
def test_compiled_and_numpy_kernels_give_the_same_results(call, rng):
    ours = call(rng)
    oracles = copy.deepcopy(ours)
    assert getattr(compiled, call.__name__)(*ours) == (getattr(fallback, call.__name__)(*oracles) or 0)
    # Which of two colliding keys gets their bucket is left open.
    compared = [index for index in range(len(ours)) if (call, index) != (find_entries, 1)]
    for index in compared:
        if isinstance(ours[index], np.ndarray) and ours[index].dtype.kind == "f":
            np.testing.assert_allclose(ours[index], oracles[index], rtol=1e-4, atol=2e-5)
        else:
            np.testing.assert_array_equal(ours[index], oracles[index])


@needs_compiler
@pytest.mark.parametrize("call", CALLS)
def test_an_argument_of_the_wrong_type_or_layout_or_a_missing_one_is_refused(call):
    arguments = call(np.random.default_rng(3))
    kernel = getattr(compiled, call.__name__)
    wrong = [arguments[:-1], (*arguments, 0)]
    for index, argument in enumerate(arguments):
        others = [None]
        if isinstance(argument, np.ndarray):
            others += [
                np.zeros(argument.shape, np.int16),
                argument[None],
                np.repeat(argument, 2, -1)[..., ::2],
            ]
        wrong += [(*arguments[:index], other, *arguments[index + 1 :]) for other in others]
    for each in wrong:
        # An array of one element has every layout.
        if all(
            np.size(argument) > 1 or argument is None
            for argument in each
            if not any(argument is given for given in arguments)
        ):
            with pytest.raises((ValueError, TypeError)):
                kernel(*each)


@needs_compiler
@pytest.mark.parametrize("bad", [-1, 10**6])
@pytest.mark.parametrize("call", [call for call in CALLS if call not in TAKING_NO_INDEX])
def test_an_index_out_of_range_is_refused(call, bad):
    indices = {
        find_entries: [1],
        find_usage: [2],
        pad_lists: [1],
        car_outputs: [7],
        update_contexts: [1],
        utilities: [1, 5, 7, 8],
        taste_features: [0, 1, 3],
        look_ahead: [5, 10, 11],
        live_offsets: [10],
        page_predictions: [4, 5, 7, 10],
    }
    for index in indices.get(call, [1]):
        arguments = list(call(np.random.default_rng(3)))
        assert np.size(arguments[index])
        arguments[index] = arguments[index] * 0 + bad
        with pytest.raises(ValueError, match="out of range"):
            getattr(compiled, call.__name__)(*arguments)


# The second links a library with a missing symbol, which cannot be loaded.
@pytest.mark.parametrize("compiler", ["no-such-compiler", "cc -DPyErr_SetString=missing"])
def test_without_a_working_compiler_the_wheel_builds_and_numpy_takes_over(tmp_path, compiler):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "mirec", source / "mirec", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "hatch_build.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=source, env=os.environ | {"CC": compiler}, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "installed")
    script = "from mirec.kernels import kernels; print(kernels.__name__)"
    used = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path / "installed", text=True)
    assert used.strip() == "mirec.kernels.fallback"
