"""Our own form of an n-gram: its arrays in a safetensors file, used in place by memory mapping."""

from pathlib import Path

import numpy as np

from torchdecode.base.errors import FileError
from torchdecode.base.storage.arrays import Arrays, map_arrays, pack_strings, save_arrays, unpack_strings
from torchdecode.base.storage.cache import read_once
from torchdecode.language.lm.arrays import NGramArrays
from torchdecode.language.lm.ngram import NGram

_KIND = "torchdecode n-gram"
_VERSION = 1


def to_arrays(lm: NGram) -> Arrays:
    return {"words": pack_strings(lm.words), **lm.arrays._asdict()}


def from_arrays(arrays: Arrays) -> NGram:
    return NGram(unpack_strings(arrays["words"]), NGramArrays(*(arrays[name] for name in NGramArrays._fields)))


def write_mapped_ngram(path: Path, lm: NGram) -> None:
    save_arrays(path, to_arrays(lm), _KIND, _VERSION)


def read_mapped_ngram(path: Path) -> NGram:
    read_once(path, _KIND, _check)
    return from_arrays(map_arrays(path, _KIND, _VERSION, is_checked=True))


def _check(path: Path) -> str:
    try:
        lm = from_arrays(map_arrays(path, _KIND, _VERSION))
    except (KeyError, UnicodeDecodeError):
        raise FileError(path, "damaged: an array is missing or unreadable") from None
    if not (_has_matching_shapes(lm.arrays) and _has_sound_links(lm)):
        raise FileError(path, "damaged: its arrays do not agree with each other")
    return "sound"


def _has_matching_shapes(arrays: NGramArrays) -> bool:
    scores = ("backoff_weight", "entry_score")
    return (
        all(array.dtype == (np.float32 if name in scores else np.int32) for name, array in arrays._asdict().items())
        and all(array.ndim == 1 for array in arrays)
        and len(arrays.first_state) >= 2
        and arrays.first_state[:2].tolist() == [0, 1]
        and len(arrays.first_entry) - 1 == len(arrays.backoff_weight) == len(arrays.backoff_state)
        and len(arrays.backoff_state) == arrays.first_state[-1] > 0
        and len(arrays.entry_word) == len(arrays.entry_score) == len(arrays.entry_next) == arrays.first_entry[-1] > 0
    )


def _has_sound_links(lm: NGram) -> bool:
    """Kernels follow these indices unchecked, and a checksum only shows that the writer meant them."""
    arrays = lm.arrays
    states = len(lm.arrays.backoff_state)
    return bool(
        arrays.first_entry[:2].tolist() == [0, len(lm.words)]
        and (arrays.first_state[:-1] <= arrays.first_state[1:]).all()
        and (arrays.first_entry[:-1] <= arrays.first_entry[1:]).all()
        and np.array_equal(arrays.entry_word[: len(lm.words)], np.arange(len(lm.words)))
        and 0 <= arrays.entry_word.min() <= arrays.entry_word.max() < len(lm.words)
        and 0 <= arrays.entry_next.min() <= arrays.entry_next.max() < states
        and arrays.backoff_state.min() >= 0
        and (arrays.backoff_state < np.arange(states, dtype=np.int32).clip(1)).all()
        and max(arrays.entry_score.max(), arrays.backoff_weight.max()) < np.inf
    )
