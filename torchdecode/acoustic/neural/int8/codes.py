"""The integers that stand for a linear layer's weights and inputs."""

import numpy as np

from torchdecode.base.kernels.jit import step

LARGEST_WEIGHT = 63  # AVX2 adds pairs of products in 16 bits, which weights of a full 8 bits could overflow.
LARGEST_INPUT = 127
INPUT_ZERO = 128  # Inputs are unsigned.
LEAST_PEAK = 1e-18  # For rows of zeros.


@step
def input_code(value: np.float32, gain: np.float32) -> np.int32:
    return np.int32(value * gain + np.float32(INPUT_ZERO + 0.5))
