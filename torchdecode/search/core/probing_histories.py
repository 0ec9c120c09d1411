"""Asks a KenLM binary's hash tables from inside the search kernels, and numbers the histories as they turn up."""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64 as index
from numpy.typing import NDArray

from torchdecode.base.kernels.buffers import with_room
from torchdecode.base.kernels.callback import Address, Callback, KernelCallback, call
from torchdecode.base.kernels.jit import callee, kernel, step
from torchdecode.language.lm.kenlm.probing import ProbingLm, Tables, advance, backed_off, history_type
from torchdecode.language.lm.ngram import NATS_PER_LOG10
from torchdecode.search.core.lm_kernels import ANSWER, GOLDEN_RATIO, AskedLm
from torchdecode.search.space.space import SearchSpace

_HISTORIES = 1 << 12  # To begin with. A power of two.
_EMPTY, _START = range(2)  # The first histories. No slot names the empty one, so that also marks a free slot.


class _Asker(NamedTuple):
    tables: Tables
    word_count: int
    leaves: NDArray[np.void]
    unigram_entries: NDArray[np.void]  # By leaf. They have the scores of the words that the LM lacks.
    histories: NDArray[np.void]  # The one after those in use is scratch space.
    slots: NDArray[np.uint32]  # Histories by hash. There are twice as many.
    used: NDArray[np.int64]  # (1,)
    answer: NDArray[np.void]
    make_room: Address


class ProbingHistories:
    def __init__(self, space: SearchSpace, lm: ProbingLm) -> None:
        self.start = _START
        self._end_word = lm.end_word
        self._growth = Callback(lambda *_: self._make_room())
        histories = np.zeros(_HISTORIES, history_type(len(lm.tables.levels)))
        ((word, backoff),) = lm.start()
        histories[_START] = (word + 1, 1, word, backoff)
        asker = _Asker(
            tables=lm.tables,
            word_count=len(lm.unigrams.words),
            leaves=space.network.leaves,
            unigram_entries=space.leaf_ngram.entries,
            histories=histories,
            slots=np.zeros(2 * _HISTORIES, np.uint32),
            used=np.zeros(1, np.int64),
            answer=np.zeros(1, ANSWER),
            make_room=self._growth.address,
        )
        self._callback = KernelCallback(_answer_by_pointer, asker)
        self.for_kernels = AskedLm(space.leaf_ngram, self._callback.address, asker.answer)
        self.begin()

    @property
    def _asker(self) -> _Asker:
        asker: _Asker = self._callback.context
        return asker

    def begin(self) -> bool:
        self._asker.used[0] = _START + 1
        _fill_slots(self._asker.histories, self._asker.slots, _START + 1)
        return True

    def score(self, history: int, leaf: int) -> tuple[float, int]:
        _call(self._callback.address, history, leaf)
        self.raise_failure()
        score, following = self._asker.answer.item()
        return score, following

    def raise_failure(self) -> None:
        self._growth.raise_failure()

    def finish(self, histories: NDArray[Any]) -> NDArray[Any]:
        asker = self._asker
        scores = np.empty(len(histories))
        _score_word(asker.tables, asker.histories, histories.astype(np.int64), self._end_word, scores)
        return scores

    def _make_room(self) -> None:
        asker = self._asker
        histories = with_room(asker.histories, 2 * len(asker.histories))
        slots = np.zeros(2 * len(histories), np.uint32)
        _fill_slots(histories, slots, asker.used.item())
        self._callback.replace(asker._replace(histories=histories, slots=slots))


@callee
def _answer_by_pointer(asker: Any, history: int, leaf: int) -> None:
    if not _has_room(asker[0]):
        call(asker[0].make_room, 0, 0)
    if _has_room(asker[0]):
        _answer(asker[0], history, leaf)


@step
def _has_room(asker: _Asker) -> bool:
    return bool(asker.used[0] + 1 < len(asker.histories))


@step
def _answer(asker: _Asker, number: int, leaf: int) -> None:
    answer = asker.answer[0]
    history = asker.histories[number]
    word = asker.leaves[leaf]["word"]
    if word >= asker.word_count:
        answer["score"] = NATS_PER_LOG10 * backed_off(history, 0) + asker.unigram_entries[leaf]["score"]
        answer["history"] = _EMPTY
        return
    following = asker.histories[asker.used[0]]
    score = NATS_PER_LOG10 * advance(asker.tables, history, word, following)
    answer["score"] = score if score < np.inf else -np.inf  # A damaged file must not bring NaN into a search.
    slot = _find_slot(asker.histories, asker.slots, following["key"])
    if asker.slots[slot] == _EMPTY:
        asker.slots[slot] = asker.used[0]
        asker.used[0] += 1
    answer["history"] = asker.slots[slot]


@step
def _find_slot(histories: NDArray[np.void], slots: NDArray[np.uint32], key: Any) -> Any:
    mask = index(len(slots) - 1)
    slot = (key * GOLDEN_RATIO >> index(32)) & mask
    while slots[slot] != _EMPTY and histories[slots[slot]]["key"] != key:
        slot = (slot + index(1)) & mask
    return slot


@kernel
def _fill_slots(histories: NDArray[np.void], slots: NDArray[np.uint32], used: int) -> None:
    slots[:] = _EMPTY
    for number in range(_START, used):
        slots[_find_slot(histories, slots, histories[number]["key"])] = number


@kernel
def _score_word(
    tables: Tables, histories: NDArray[np.void], numbers: NDArray[np.int64], word: int, scores: NDArray[np.float64]
) -> None:
    """The last history is never in use, so it takes what follows."""
    for place in range(len(numbers)):
        score = NATS_PER_LOG10 * advance(tables, histories[numbers[place]], word, histories[len(histories) - 1])
        scores[place] = score if score < np.inf else -np.inf


@kernel
def _call(address: Address, history: int, leaf: int) -> None:
    call(address, history, leaf)
