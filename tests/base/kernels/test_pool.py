import itertools

import pytest

from torchdecode.base.kernels.buffers import Pool


def test_a_workspace_serves_one_borrower_at_a_time_and_is_used_again():
    pool = Pool(itertools.count().__next__)
    with pool.borrowed() as first, pool.borrowed() as second:
        assert (first, second) == (0, 1)
    assert [pool.take() for _ in range(3)] == [0, 1, 2]


def test_a_workspace_that_met_an_error_is_dropped():
    pool = Pool(itertools.count().__next__)
    with pytest.raises(KeyError), pool.borrowed():
        raise KeyError
    assert pool.take() == 1
