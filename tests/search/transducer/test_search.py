"""The transducer's beam search, on tiny random models."""

import math
from collections import defaultdict
from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given, settings

from tests.acoustic.neural.parakeet.support import BLANK, PIECES, SMALL, SPEECH, excerpts, tiny_parakeet
from tests.problems import ngram_score, random_ngrams, to_arpa
from tests.support import SAMPLE, SEEDS, run, timed_words, untimed
from torchdecode import Aligner, Recognizer, Spotter, read_graph, tune
from torchdecode.acoustic.neural.parakeet.features import Sounds
from torchdecode.acoustic.neural.parakeet.hearing import Heard
from torchdecode.acoustic.neural.parakeet.model import Encodings
from torchdecode.acoustic.neural.parakeet.transducer import Transducer
from torchdecode.language.hotwords import parse_hotwords
from torchdecode.language.written.sayings import bare
from torchdecode.search.core.result import Request
from torchdecode.search.transducer.reference import token_sequences

FEW = [PIECES.index(piece) for piece in ("▁the", "▁Big", "s")]
EXACT = {"beam": math.inf, "token_beam": math.inf, "max_hypotheses": math.inf, "graph_beam": math.inf}


@pytest.fixture(scope="module", params=["TDT", "RNNT"])
def folder(request, tmp_path_factory):
    tiny_parakeet(folder := tmp_path_factory.mktemp(request.param), request.param, SMALL)
    return folder


def load(folder, **keywords):
    return Recognizer.load(folder, precision="float32", **keywords)


def random_frames(recognizer, seed, count=2):
    """Only a few tokens can be written."""
    model = recognizer.model
    model.transducer.bans[[token for token in range(BLANK) if token not in FEW]] = -math.inf
    frames = 2 * torch.randn(count, 64, generator=torch.Generator().manual_seed(seed))
    quiet = np.zeros(count, bool)
    return Encodings([SPEECH[: count * model.hop]], [Heard(frames, np.arange(count), Sounds(quiet, quiet))], model)


def enumerated(transducer, frames):
    """Follow every alignment by itself."""
    shape, totals = transducer.shape, defaultdict(float)

    def follow(frame, symbols, tokens, state, probability):
        if frame >= len(frames):
            totals[tokens] += probability
            return
        scores, durations = (one[0].exp().tolist() for one in transducer.joint(frames[frame], state.outputs))
        for token in [*FEW, BLANK]:
            after = state if token == BLANK else transducer.predict(torch.tensor([token]), state.memory)
            for duration, share in list(zip(shape.durations, durations, strict=True)) or [(0, 1)]:
                stays = duration == 0 and token != BLANK and symbols + 1 < shape.most_symbols
                place = (frame, symbols + 1) if stays else (frame + max(duration, 1), 0)
                follow(*place, tokens + (token,) * (token != BLANK), after, probability * scores[token] * share)

    follow(0, 0, (), transducer.begin(1), 1.0)
    return {tokens: math.log(total) for tokens, total in totals.items()}


def text_of(tokens):
    return "".join(PIECES[token] for token in tokens).replace("▁", " ").strip()


@pytest.mark.parametrize("seed", range(2))
@torch.inference_mode()
def test_without_pruning_it_and_its_reference_equal_enumeration(folder, tmp_path, seed):
    ngrams = random_ngrams(np.random.default_rng(seed), ["the", "big", "bigs"], 2)
    ngrams = {ngram: (score, backoff * (len(ngram) == 1)) for ngram, (score, backoff) in ngrams.items()}
    (lm := tmp_path / "lm.arpa").write_text(to_arpa(ngrams))
    recognizer = load(folder, lm=lm, lm_weight=0.7, word_bonus=0.5, unknown_cost=1, **EXACT)
    batch = random_frames(recognizer, seed)
    transducer, frames = recognizer.model.transducer, batch.heard[0].frames
    truth = enumerated(transducer, frames)
    assert np.logaddexp.reduce(list(truth.values())) <= 1e-4
    assert token_sequences(transducer, frames) == pytest.approx(truth, abs=1e-3)

    search, _ = recognizer.decoder.searches.lend(parse_hotwords({"big the": 2.5}))
    (result,) = search.decode(batch, Request(0.08, nbest=30))
    rarest = min(ngrams[(word,)][0] for word in ("the", "big", "bigs"))
    ngrams[("<new>",)] = (rarest, 0)

    def parts(text):
        words = [word if (word,) in ngrams else "<new>" for word in text.lower().split()]
        said = ["<s>", *words, "</s>"]
        lm_score = sum(ngram_score(ngrams, tuple(said[:end]), said[end]) for end in range(1, len(said)))
        hits = sum(pair == ("big", "the") for pair in pairwise(words))
        return 0.7 * lm_score, 2.5 * hits - words.count("<new>"), len(words)

    wordy = next(one for one in result.nbest if one.text)
    bonus = (wordy.penalty_score - parts(wordy.text)[1]) / parts(wordy.text)[2]
    assert 0.5 < bonus < 0.5 + 0.7 * 10
    totals = {text_of(tokens).lower(): score for tokens, score in truth.items()}
    totals = {text: score + np.dot(parts(text), [1, 1, bonus]) for text, score in totals.items()}
    expected = sorted(totals.items(), key=lambda pair: -pair[1])[:30]
    assert [one.text.lower() for one in result.nbest] == [text for text, _ in expected]
    assert [one.score for one in result.nbest] == pytest.approx([score for _, score in expected], abs=1e-3)
    assert result.lm_score == pytest.approx(parts(result.text)[0], abs=1e-3)


@torch.inference_mode()
def test_a_grammar_gives_its_likeliest_sentence(folder):
    phrases = ["the big", "big", "thes the"]
    recognizer = load(folder, grammar=phrases, tolerance=math.inf, **EXACT)
    batch = random_frames(recognizer, 3)
    truth = token_sequences(recognizer.model.transducer, batch.heard[0].frames)
    allowed = {text: score for tokens, score in truth.items() if (text := text_of(tokens).lower()) in phrases}
    (result,) = recognizer.decoder.search.decode(batch, Request(0.08, nbest=5))
    assert {one.text: one.acoustic_score for one in result.nbest} == pytest.approx(allowed, abs=1e-3)
    assert result.text == max(allowed, key=allowed.get)


@settings(max_examples=12)
@given(seed=SEEDS)
def test_no_setting_drops_what_the_greedy_search_hears(folder, scratch, seed):
    random = np.random.default_rng(seed)
    (lm := scratch / "lm.arpa").write_text(to_arpa(random_ngrams(random, ["the", "big", "a", "zebra"], 2)))
    weights = {"lm_weight": random.choice([0, 1, 100]), "word_bonus": random.choice([-1000, -5, 0])}
    hotwords = {"the big": random.choice([0, 8, 1000]), "bigsing": 1000}
    recognizer = load(folder, lm=lm, unknown_cost=random.choice([0, 50]), **weights)
    samples = np.roll(SPEECH, seed % 9999)[:20_000]
    (greedy,) = load(folder).transcribe(samples, sample_rate=16000)
    (result,) = recognizer.transcribe(samples, sample_rate=16000, hotwords=hotwords)
    for word in greedy.words:
        near = (one for one in result.words if one.start <= word.end + 0.17 and word.start - 0.17 <= one.end)
        assert not bare(word.word) or any(near)
    times = [0, *(time for word in result.words for time in (word.start, word.end)), result.duration]
    assert times == sorted(times) and result.complete


def test_the_graph_and_the_alternatives_agree_with_the_transcript_whatever_the_batch(folder):
    recognizer = load(folder)
    recordings = excerpts(20_000, 0, 9_000)
    together = recognizer.transcribe(recordings, sample_rate=16000, nbest=5)
    for samples, result in zip(recordings, together, strict=True):
        (alone,) = recognizer.transcribe(samples, sample_rate=16000, nbest=5)
        assert (timed_words(alone), alone.score) == (timed_words(result), pytest.approx(result.score, abs=1e-2))
        assert result.graph.nbest(1)[0].score == pytest.approx(result.score, abs=1e-4)
        scores = [one.score for one in result.nbest]
        assert scores == sorted(scores, reverse=True) and (len(scores) == 5 or not len(samples))
        assert len({tuple(bare(word) or word for word in one.text.split()) for one in result.nbest}) == len(scores)
        assert (
            np.diff(result.graph.times[[result.graph.arcs["source"], result.graph.arcs["target"]]], axis=0) >= 0
        ).all()
    assert untimed(together[0]) == untimed(recognizer.transcribe(recordings, sample_rate=16000, nbest=5)[0])


def test_the_predictor_runs_once_for_each_prefix(folder, monkeypatch):
    recognizer, seen = load(folder, search="beam"), []
    batch = recognizer.model.score_lazily(excerpts(30_000))
    predict = Transducer.predict

    def noting(self, tokens, memory):
        seen.extend(zip(tokens.tolist(), (row.numpy().tobytes() for row in memory), strict=True))
        return predict(self, tokens, memory)

    monkeypatch.setattr(Transducer, "predict", noting)
    load(folder).decoder.search.decode(batch, Request(0.08))
    greedy_steps = len(seen)
    seen.clear()
    recognizer.decoder.search.decode(batch, Request(0.08))
    own = seen[greedy_steps:]
    assert len(own) > 20 and len(set(own)) > 0.98 * len(own)  # Two prefixes can leave the same memory.


def test_the_commands_write_its_lattice_and_tune_it(folder, small, tmp_path):
    model = ["--model", folder, "--precision", "float32"]
    assert run("transcribe", SAMPLE, *model, "--format", "slf", "-o", tmp_path / "slf")[0] == 0
    assert len(read_graph(next((tmp_path / "slf").glob("*.slf"))).nbest(3)) == 3
    (text := tmp_path / "text").write_text(f"{SAMPLE.stem} the big\n")
    tuning = tune(SAMPLE.parent, text=text, model=folder, lm=small["lm"], max_hypotheses=1)
    assert tuning.after.errors.errors <= tuning.before.errors.errors and "lm_weight" in tuning.after.settings


def test_its_own_words_are_aligned_and_spotted_where_it_wrote_them(tmp_path):
    network, _ = tiny_parakeet(tmp_path, sizes=SMALL)
    network.joint.head.bias[[token for token in range(BLANK) if token not in FEW[:2]]] = -30
    network.joint.head.bias[BLANK + 1] = -30
    network.save_pretrained(tmp_path)
    (heard,) = load(tmp_path).transcribe(SAMPLE)
    aligned = Aligner.load(tmp_path, precision="float32").align(SAMPLE, heard.text.upper())
    assert len(heard.words) >= 3
    assert [word.start for word in aligned.words] == pytest.approx([word.start for word in heard.words], abs=0.01)
    first = heard.words[0]
    (spotted,) = Spotter.load([first.word.lower()], tmp_path, precision="float32").spot(SAMPLE)
    assert spotted.hits[0].start == pytest.approx(first.start, abs=0.09)
