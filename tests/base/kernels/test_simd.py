import numpy as np

from torchdecode.base.kernels import simd
from torchdecode.base.kernels.jit import kernel
from torchdecode.base.kernels.simd import LANES


@kernel
def exp_and_log(values, exponentials, logarithms):
    for first in range(0, len(values), LANES):
        simd.store(exponentials, (first,), simd.exp(simd.load(values, (first,))))
        simd.store(logarithms, (first,), simd.log(simd.load(exponentials, (first,))))


@kernel
def unpack_first(packed, count, values):
    simd.store_first(values, (0,), simd.load_halves(packed, (0,)), count)


def test_exp_and_log_are_accurate():
    values = np.linspace(-80, 80, 100 * LANES, dtype=np.float32)
    exponentials, logarithms = np.empty((2, len(values)), np.float32)
    exp_and_log(values, exponentials, logarithms)
    np.testing.assert_allclose(exponentials, np.exp(values), rtol=2e-5)
    np.testing.assert_allclose(logarithms, values, atol=3e-5)


def test_halves_keep_their_order_and_a_partial_store_stops():
    values, unpacked = np.geomspace(1e-9, 1, LANES, dtype=np.float32), np.zeros(LANES, np.float32)
    unpack_first(simd.pack_halves(values), 20, unpacked)
    np.testing.assert_allclose(unpacked, np.where(np.arange(LANES) < 20, values, 0), rtol=2**-8)
