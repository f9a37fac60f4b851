import pytest

from tomoflow.runtime import distributed
from tomoflow.runtime.partition import Partition


@pytest.mark.parametrize(
    ("planes", "multiple", "expected"),
    [(10, 1, [3, 3, 2, 2]), (18, 4, [8, 4, 4, 2]), (6, 4, [4, 2]), (1, 1, [1])],
)
def test_slabs_cover_the_image_and_start_on_the_multiple(planes, multiple, expected, monkeypatch):
    monkeypatch.setattr(distributed, "size", lambda: 4)
    slabs = Partition.of((planes, 5), multiple).slabs
    assert [len(slab) for slab in slabs] == expected
    assert [plane for slab in slabs for plane in slab] == list(range(planes))
