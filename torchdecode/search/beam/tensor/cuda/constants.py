"""A Triton kernel can use only those globals that are marked as constant."""

import triton.language as tl

from torchdecode.language.lm import arrays
from torchdecode.search.core import engine
from torchdecode.search.space import network

WARPS = 8
BLOCK = tl.constexpr(32 * WARPS)  # One member of a list for each thread.

IMPOSSIBLE = tl.constexpr(-float("inf"))
LOWEST = tl.constexpr(float(network.LOWEST_SCORE))
NO_LEAF = tl.constexpr(network.NO_LEAF)
NO_WORD = tl.constexpr(network.NO_WORD)
NO_WORD_END = tl.constexpr(engine.NO_WORD_END)
EMPTY_HISTORY = tl.constexpr(arrays.EMPTY_HISTORY)
