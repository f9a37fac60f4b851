import itertools

import pytest
import torch

from tomoflow.runtime.shares import Share


@pytest.mark.parametrize(
    "views", [slice(None), slice(1, None, 3), slice(4, 5), torch.tensor([0, 4, 5]), torch.arange(9) % 4 > 1]
)
def test_a_share_finds_its_own_among_picked_views(views):
    numbers = torch.arange(9)
    for start, stop in itertools.combinations(range(10), 2):
        share = Share(slice(start, stop), 9)
        expected = [view for view in numbers[views].tolist() if start <= view < stop]
        assert numbers[share.own][share.local(views)].tolist() == expected
        assert numbers[views][share[views].own].tolist() == expected


def test_what_cannot_be_shared_is_refused():
    with pytest.raises(ValueError, match="increasing order"):
        Share(slice(0, 4), 9)[torch.tensor([3, 1])]
    with pytest.raises(ValueError, match=r"9 views cannot be shared among 1 processes as \[4, 5\]"):
        Share.of(9, [4, 5])
