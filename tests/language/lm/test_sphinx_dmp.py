import contextlib
import itertools
import struct

import numpy as np
import pytest
from hypothesis import given

from tests.support import SEEDS, damaged, import_peer
from torchdecode import FileError
from torchdecode.base.files.binary import NATS_PER_STEP
from torchdecode.language.lm.sphinx_dmp import read_dmp

WORDS = ["</s>", "<s>", *(f"w{number}" for number in range(28))]


def random_dmp(order, byte_order="<", words=WORDS):
    """With all the words, the bigrams fill more than one segment."""
    random, count = np.random.default_rng(order), len(words)

    def pack(kinds, *values):
        return struct.pack(byte_order + kinds, *values)

    def counted(data):
        return pack("i", len(data)) + data

    def table():
        return pack("i9f", 9, *-3 * random.random(9))

    pairs = [pair for pair in itertools.product(range(count), repeat=2) if order > 1 and random.random() < 0.7]
    triples = [(*pair, word) for pair in pairs for word in range(count) if order > 2 and random.random() < 0.05]
    triples = [triple for triple in triples if triple[1:] in pairs]
    links = [sum(triple[:2] < pair for triple in triples) for pair in [*pairs, (count, 0)]]
    data = counted(b"Darpa Trigram LM\0") + counted(b"name\0") + pack("ii", -1, 0) + counted(b"About\0") + counted(b"")
    data += pack("3i", count, len(pairs), len(triples))
    for word in range(count + 1):
        data += pack("iffi", word, *-2 * random.random(2), sum(first < word for first, _ in pairs))
    for row, (_, word) in enumerate([*pairs, (0, 0)] if pairs else []):
        data += pack("4H", word, *random.integers(9, size=2), links[row] - links[row >> 9 << 9])
    data += b"".join(pack("2H", word, random.integers(9)) for *_, word in triples) + table() * bool(pairs)
    if triples:
        data += table() + table() + pack(f"{len(links[::512]) + 1}i", len(links[::512]), *links[::512])
    return data + counted("".join(f"{word}\0" for word in words).encode())


@pytest.mark.parametrize("byte_order", "<>")
@pytest.mark.parametrize("order", [1, 2, 3])
def test_scores_equal_those_of_pocketsphinx(tmp_path, order, byte_order):
    (path := tmp_path / "a.DMP").write_bytes(random_dmp(order, byte_order))
    peer, ours = import_peer("pocketsphinx").NGramModel.readfile(str(path)), read_dmp(path)
    assert ours.order == order
    for ngram in np.random.default_rng(0).integers(2, len(WORDS), (500, order)).tolist():
        state = 0
        for word in ngram:
            score, state = ours.score(state, word)
        assert score == pytest.approx(peer.prob([WORDS[word] for word in ngram[::-1]]) * NATS_PER_STEP, abs=1e-3)


@given(seed=SEEDS)
def test_damage_gives_a_model_or_our_error(scratch, seed):
    (path := scratch / "a.DMP").write_bytes(damaged(random_dmp(3, words=WORDS[:8]), seed))
    with contextlib.suppress(FileError):
        assert read_dmp(path).words
