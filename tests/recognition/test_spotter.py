import json
import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given

from tests.speaking_model import RATE, Speaker, random_words
from tests.support import SAMPLE, SEEDS, load_samples, run
from torchdecode import Aligner, ArgumentError, FileError, Spotter, TorchdecodeWarning
from torchdecode.language.hotwords import parse_keywords
from torchdecode.results.files.transcripts import read_texts
from torchdecode.search.spotting.network import ARC, KeywordNetwork
from torchdecode.search.spotting.search import KeywordSearch, Rules
from torchdecode.trellis import Graph, Graphs, Viterbi

SPEECH = load_samples()[0][0].numpy()


@given(SEEDS)
def test_the_best_peak_is_the_best_path_over_any_span(seed):
    random = np.random.default_rng(seed)
    scores = random.normal(size=(9, 4)).astype(np.float32)
    arcs = [(source, target, -random.random()) for target in (1, 2, 3) for source in (target - 1, target)]
    graph = Graph([0, 0, 1, 2], arcs, {3: -0.5})
    network = KeywordNetwork(
        np.array(graph.labels, np.uint32),
        np.arange(4) > 0,
        np.arange(4) > 0,
        np.array([0, 0, 2, 4, 6], np.uint32),
        np.array([(source, weight) for source, _, weight in arcs], ARC),
        np.array([0, 1], np.uint32),
        np.array([(3, -0.5)], ARC),
    )
    search = KeywordSearch(network, Rules(np.full(1, -np.inf, np.float32), 3, 3, np.float32(0), patience=2))
    cut = random.integers(9)
    peaks = np.concatenate([search.advance(scores[:cut]), search.advance(scores[cut:]), search.finish()])
    gains = torch.from_numpy(scores - scores[:, 3:])
    spans = [(first, end) for first in range(9) for end in range(first + 3, 10)]
    best = max(
        (Viterbi()(gains[None, first:end], Graphs.pad([graph])).scores.item(), first, end) for first, end in spans
    )
    assert max(peaks.tolist())[:3] == pytest.approx(best, abs=1e-4)


def found(hits):
    return [(hit.keyword, hit.start) for hit in hits]


def test_ctc_finds_whole_words_in_files_and_streams(monkeypatch):
    said = ["cat", "scatter", "cats", "bobcat", *random_words(0, 120), "route", "sixty", "six", "snow", "boy", "cat"]
    samples, starts = (speaker := Speaker()).say(said)
    spotter = speaker.spotter(monkeypatch, ["Cat", "route 66", "snowboy", "dog"])
    expected = [("Cat", starts[0]), ("route 66", starts[-6]), ("snowboy", starts[-3]), ("Cat", starts[-1])]
    assert found(spotter.spot(samples, sample_rate=RATE)[0].hits) == [
        (k, pytest.approx(t, abs=0.011)) for k, t in expected
    ]
    stream = spotter.stream(RATE)
    assert (
        found([*(hit for piece in np.array_split(samples, 77) for hit in stream.feed(piece)), *stream.finish()])
        == expected
    )
    with pytest.raises(ArgumentError, match="finished"):
        stream.feed(samples)


@pytest.mark.parametrize("model", ["en-us", "en-us-neural"])
def test_hits_lie_where_the_words_align(model):
    with pytest.warns(TorchdecodeWarning, match="guess: bigg"):
        spotter = Spotter.load(["bigg news", "not have been", "umbrella", "uv /AH V/ the day"], model)
    hits = spotter.spot(SAMPLE)[0].hits
    words = Aligner.load(model).align(SAMPLE, "which was the big news of the day and how could i not have been").words
    assert [hit.keyword for hit in hits] == ["bigg news", "uv the day", "not have been"]
    expected = [time for first, last in ((3, 4), (5, 7), (12, 14)) for time in (words[first].start, words[last].end)]
    assert [time for hit in hits for time in (hit.start, hit.end)] == pytest.approx(expected, abs=0.12)


def test_a_threshold_only_leaves_out_candidates():
    every, sure = (Spotter.load(["big news", "umbrella"], threshold=one).spot(SAMPLE)[0].hits for one in (0, 0.5))
    assert {hit.keyword for hit in every} == {"big news", "umbrella"}
    assert sure == tuple(hit for hit in every if hit.confidence >= 0.5) != ()


def test_a_live_hit_comes_within_half_a_second_and_memory_stays_flat():
    stream = Spotter.load(["big news"]).stream(RATE)
    heard = 0

    def delays(repeats):
        nonlocal heard
        for piece in np.array_split(np.tile(SPEECH, repeats), 100 * repeats):
            heard += len(piece)
            yield from (heard / RATE - hit.end for hit in stream.feed(piece))

    early = list(delays(8))
    assert len(early) == 8 and max(early) < 0.5
    tracemalloc.start()
    assert len(list(delays(8))) == 8
    grown, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert grown < 3e6 and stream._scorer._cepstra.shape[1] < 2100


def test_wake_phrases_among_a_thousand(corpora):
    said = list(read_texts(corpora / "keywords/text").items())[::12]
    others = dict.fromkeys(" ".join(read_texts(corpora / "clean/text").values()).split())
    phrases = [text for _, text in said]
    files = [corpora / f"keywords/{name}.flac" for name, _ in said]

    def are_found(keywords):
        with pytest.warns(TorchdecodeWarning, match="guess"):
            results = Spotter.load(keywords, "en-us-neural").spot(files)
        return [text in dict(found(one.hits)) for text, one in zip(phrases, results, strict=True)]

    alone = are_found(phrases)
    assert are_found([*phrases, *list(others)[:1000]]) == alone
    assert sum(alone) >= 0.8 * len(said)


def test_files_of_keywords(tmp_path):
    (path := tmp_path / "kws").write_text('# Wake phrases\noh mighty computer /1e-40/\n"channel 5",\nchannel  5\n')
    with pytest.warns(TorchdecodeWarning, match="PocketSphinx's"):
        assert [one.phrase.split() for one in parse_keywords(path)] == [["oh", "mighty", "computer"], ["channel", "5"]]
    path.write_text("hello\n你好\n")
    with pytest.raises(FileError, match="kws:2: the keyword '你好' needs phones"):
        Spotter.load(path)
    for keywords, options in (([], {}), ([" "], {}), (["a"], {"threshold": 2})):
        with pytest.raises(ArgumentError):
            Spotter.load(keywords, **options)


def test_the_commands(tmp_path):
    (path := tmp_path / "keywords.txt").write_text("big news\numbrella\n")
    assert run("spot", SAMPLE, "--keywords", path, "-o", tmp_path / "out.jsonl")[0] == 0
    result = json.loads((tmp_path / "out.jsonl").read_text())
    assert (result["id"], [hit["keyword"] for hit in result["hits"]]) == (SAMPLE.stem, ["big news"])
    (tmp_path / "pcm").write_bytes((SPEECH * 32768).astype("<i2").tobytes())
    with (tmp_path / "pcm").open("rb") as pcm:
        start, _, _, keyword = run("listen", "--keywords", path, stdin=pcm)[1].split(maxsplit=3)
    assert (float(start), keyword) == (pytest.approx(result["hits"][0]["start"], abs=0.1), "big news\n")
