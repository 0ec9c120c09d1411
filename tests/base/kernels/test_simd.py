import numpy as np

from torchdecode.base.kernels import simd
from torchdecode.base.kernels.jit import kernel
from torchdecode.base.kernels.simd import LANES, LINE_ITEMS


@kernel
def exp_and_log(values, exponentials, logarithms):
    for first in range(0, len(values), LANES):
        simd.store(exponentials, (first,), simd.exp(simd.load(values, (first,))))
        simd.store(logarithms, (first,), simd.log(simd.load(exponentials, (first,))))


@kernel
def order_negatives(pair):
    a, b = simd.load(pair, (0, 0)), simd.load(pair, (1, 0))
    simd.store(pair, (0, 0), simd.negative_maximum(a, b))
    simd.store(pair, (1, 0), simd.negative_minimum(a, b))


@kernel
def count_below(values, first, count, limit):
    return simd.count_below(values, first, count, limit)


def test_exp_and_log_are_accurate():
    values = np.linspace(-80, 80, 100 * LANES, dtype=np.float32)
    exponentials, logarithms = np.empty((2, len(values)), np.float32)
    exp_and_log(values, exponentials, logarithms)
    np.testing.assert_allclose(exponentials, np.exp(values), rtol=2e-5)
    np.testing.assert_allclose(logarithms, values, atol=3e-5)


def test_negative_values_are_ordered_by_their_bits():
    pair = -np.exp(np.random.default_rng(0).normal(0, 10, (2, LANES))).astype(np.float32)
    expected = np.sort(pair, axis=0)[::-1]
    order_negatives(pair)
    np.testing.assert_array_equal(pair, expected)


def test_only_the_items_that_were_asked_for_are_counted():
    values = np.random.default_rng(0).integers(-9, 9, 2 * LINE_ITEMS, dtype=np.int32)
    for first in range(len(values) + 1):
        for count in range(min(LINE_ITEMS, len(values) - first) + 1):
            assert count_below(values, first, count, 2) == np.count_nonzero(values[first : first + count] < 2)
