import numpy as np

from exposure_controller.joining.fingerprints import UNSEEN, FingerprintIndex, hashes_of
from tests.support.joining import seen


def test_fingerprints_last_their_time_and_memory_stays_bounded():
    index = FingerprintIndex(keep_ms=60_000)
    batches = []
    for second in range(300):
        batches.append(hashes_of([seen(str(second), str(item)) for item in range(10)]))
        index.add(batches[-1] | np.uint64(3), index.generation_at(second * 1000))
        index.expire(second * 1000)
        assert (index.find(np.concatenate(batches[-61:])).channels == 3).all()
        assert len(index) <= 10 * 70
    assert (index.find(np.concatenate(batches[:-70])).channels == UNSEEN).all()


def test_fingerprints_are_found_among_millions():
    numbers = np.arange(1, 1_200_001, dtype=np.uint64) * np.uint64(1024)
    index = FingerprintIndex(keep_ms=1000)
    index.add(numbers | np.uint64(7), generation=0)
    present = np.concatenate([numbers[:3], numbers[3::997], numbers[-3:]])
    assert (index.find(present).channels == 7).all()
    assert (
        index.find(np.concatenate([present - np.uint64(256), present + np.uint64(256)])).channels == UNSEEN
    ).all()


def test_the_latest_generation_gives_the_value_in_whatever_order_generations_are_loaded():
    index, key = FingerprintIndex(keep_ms=1000), np.uint64([512])
    for generation in (3, 5, 4):
        index.add(key, generation, np.uint64([generation]))
    assert index.find(key).values.tolist() == [5]
    assert index.has(np.uint64([256, 512, 768])).tolist() == [False, True, False]
