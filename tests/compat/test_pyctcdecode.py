"""`build_ctcdecoder`, against pyctcdecode's own."""

import inspect

import numpy as np
import pytest
from hypothesis import given, settings

from tests.support import SAMPLE_TEXT, SEEDS, import_peer, load_samples
from torchdecode import ArgumentError
from torchdecode.compat import build_ctcdecoder

LETTERS = [" ", *sorted(set(SAMPLE_TEXT) - {" "}), "-"]
PIECES = ["\u2581the", "\u2581b", "ig", "\u2581d", "ay", "\u2581", "a", "y", "<pad>"]


def sure(columns, count):
    return 15 * np.eye(count, dtype=np.float32)[columns]


def test_the_signatures_are_the_same():
    theirs, ours = import_peer("pyctcdecode").build_ctcdecoder, build_ctcdecoder
    methods = ("decode", "decode_beams", "reset_params")
    for pair in [(ours, theirs), *((getattr(ours(LETTERS), one), getattr(theirs(LETTERS), one)) for one in methods)]:
        own, expected = ([(p.name, p.default) for p in inspect.signature(one).parameters.values()] for one in pair)
        assert own == expected


@pytest.mark.parametrize(
    "labels", [LETTERS, ["_", "|", "a", "b"], PIECES], ids=["unlisted blank", "underscore", "pieces"]
)
@settings(max_examples=25)
@given(SEEDS)
def test_sure_scores_give_its_text_and_its_frames(labels, seed):
    count = len(labels) + (labels is LETTERS)
    logits = sure(np.random.default_rng(seed).integers(count, size=20), count)
    ours, theirs = build_ctcdecoder(labels), import_peer("pyctcdecode").build_ctcdecoder(labels)
    own, expected = ours.decode_beams(logits)[0], theirs.decode_beams(logits)[0]
    assert own[0] == expected[0] == ours.decode(np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True))
    assert own[3] == pytest.approx(expected[3], abs=1e-3)
    assert labels is PIECES or own[2] == expected[2]


def test_an_lm_gives_its_ranking_and_its_scores(small):
    count = len(LETTERS) + 1
    logits = sure([LETTERS.index(letter) for letter in "the big was"], count)
    logits[4:7] = np.maximum(logits[4:7], sure([LETTERS.index(letter) for letter in "day"], count) - 0.1)
    weights = {"alpha": 0.6, "beta": 0.8}
    ours, theirs = (
        make(LETTERS, str(small["lm"]), **weights)
        for make in (build_ctcdecoder, import_peer("pyctcdecode").build_ctcdecoder)
    )
    for own, expected in zip(ours.decode_beams(logits)[:2], theirs.decode_beams(logits)[:2], strict=True):
        assert (own[0], own[2], own[3:]) == (expected[0], expected[2], pytest.approx(expected[3:], abs=1e-2))
    assert ours.decode(logits, hotwords=["big"]) == theirs.decode(logits, hotwords=["big"]) == "the big was"
    assert ours.decode_batch(None, [logits] * 2) == theirs.decode_batch(None, [logits] * 2) == ["the day was"] * 2
    assert ours.decode_beams_batch(None, [logits])[0][0][:2] == theirs.decode_beams_batch(None, [logits])[0][0][:2]
    for decoder in (ours, theirs):
        decoder.reset_params(alpha=0.01)
    assert ours.decode(logits, beam_width=5) != "the day was"
    with pytest.raises(ArgumentError, match="lm_score_boundary"):
        ours.reset_params(lm_score_boundary=False)


def test_it_serves_the_transformers_pipeline(small):
    transformers, name = import_peer("transformers"), "facebook/wav2vec2-base-960h"
    vocabulary = transformers.AutoTokenizer.from_pretrained(name).get_vocab()
    labels = [token.lower() for token in sorted(vocabulary, key=vocabulary.get)]
    results = []
    for make in (build_ctcdecoder, import_peer("pyctcdecode").build_ctcdecoder):
        pipeline = transformers.pipeline("automatic-speech-recognition", name, decoder=make(labels, str(small["lm"])))
        results.append(pipeline(load_samples()[0][0].numpy(), return_timestamps="word"))
    ours, theirs = ([chunk["timestamp"] for chunk in result["chunks"]] for result in results)
    assert results[0]["text"] == results[1]["text"] == SAMPLE_TEXT
    assert np.array(ours) == pytest.approx(np.array(theirs), abs=0.045)
