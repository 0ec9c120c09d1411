"""Texts that are long, or not quite what was said."""

import json

import numpy as np
import pytest
import srt
import webvtt
from praatio.textgrid import openTextgrid

from tests.speaking_model import RATE, Speaker, random_words
from tests.support import SAMPLE, SAMPLE_TEXT, load_samples, run
from torchdecode import Aligner, TorchdecodeWarning
from torchdecode.results.files.formats import format_named
from torchdecode.results.files.transcripts import read_texts
from torchdecode.search.forced.window import WindowAligner

pytestmark = pytest.mark.filterwarnings("error::torchdecode.TorchdecodeWarning")

SAID = random_words(0, 700)  # Over four minutes.
STRANGE = random_words(1, 3000)


@pytest.fixture
def align(monkeypatch):
    def align(said, text, tokens=None, **options):
        speaker = Speaker(tokens) if tokens else Speaker()
        samples, starts = speaker.say(said)
        return speaker.aligner(monkeypatch).align(samples, text, sample_rate=RATE, **options), starts

    return align


def spoken_starts(alignment):
    assert all(word.start == word.end and not word.confidence for word in alignment.words if not word.spoken)
    return [word.start if word.spoken else None for word in alignment.words]


@pytest.mark.parametrize("loose", [False, True])
def test_a_long_exact_text(align, loose):
    alignment, starts = align(SAID, " ".join(SAID), loose=loose)
    assert spoken_starts(alignment) == pytest.approx(starts, abs=0.011)
    assert not alignment.unwritten and min(word.confidence for word in alignment.words) > 0.9


@pytest.mark.parametrize(
    "parts",
    [
        [range(100), 20, range(100, 300), range(330, 700)],
        [1500, range(200), 1000, range(200, 700), 400],
        [range(250, 300), range(550, 650)],
        [range(90), 1, range(91, 200), 600, range(400, 700)],
    ],
    ids=["short passages", "long unspoken ones", "long unwritten ones", "both at once"],
)
def test_passages_that_are_unspoken_or_unwritten(align, parts):
    """A range is of spoken words, and a number counts strange ones."""
    written = [place for part in parts for place in (part if isinstance(part, range) else [None] * part)]
    strange = iter(STRANGE)
    text = " ".join(next(strange) if place is None else SAID[place] for place in written)
    alignment, starts = align(SAID, text, loose=True)
    assert spoken_starts(alignment) == pytest.approx(
        [place if place is None else starts[place] for place in written], abs=0.011
    )
    listed = [any(span.start <= start + 0.011 < span.end for span in alignment.unwritten) for start in starts]
    assert listed == [place not in written for place in range(len(SAID))]


def test_a_preview_of_a_later_passage_loses_nothing(align):
    alignment, starts = align(SAID[500:630] + SAID, " ".join(SAID), loose=True)
    assert spoken_starts(alignment) == pytest.approx(starts[130:], abs=0.011)


def test_the_work_grows_with_the_length_alone(align, monkeypatch):
    cells, loosely = [], WindowAligner.loosely

    def counting(self, scores, numbers, **options):
        cells.append(len(scores) * len(numbers))
        return loosely(self, scores, numbers, **options)

    monkeypatch.setattr(WindowAligner, "loosely", counting)
    align(SAID, " ".join(SAID), loose=True)
    once, largest = sum(cells), max(cells)
    alignment, starts = align(SAID * 3, " ".join(SAID * 3), loose=True)
    assert spoken_starts(alignment) == pytest.approx(starts, abs=0.011)
    assert sum(cells) - once < 3.5 * once and max(cells) == largest


@pytest.mark.parametrize("loose", [False, True])
@pytest.mark.parametrize("count", [12, 400])
def test_another_recordings_text_is_reported(align, loose, count):
    with pytest.warns(TorchdecodeWarning, match="belong to another recording"):
        align(SAID[:count], " ".join(STRANGE[:count]), loose=loose)


def test_without_the_flag_a_misfit_is_named_and_every_word_is_timed(align):
    text = " ".join([*SAID[:10], *SAID[20:30], "nobody", "said", "this", *SAID[30:40]])
    with pytest.warns(
        TorchdecodeWarning, match='at 4.\\d s .* has no text; at .* "nobody said this" is not heard.*--loose'
    ):
        alignment, starts = align(SAID[:40], text)
    assert all(word.spoken and word.phones for word in alignment.words)
    assert spoken_starts(alignment)[:19] == pytest.approx(starts[:10] + starts[20:29], abs=0.011)


def test_numbers_notes_and_names(align):
    said = ["in", "nineteen", "eighty", "four", "as", "i", "said", "five", "dollars", "and", "zwei", "more"]
    text = "Dr. WHO: In 1984 [long pause] (as I said), $5 & 2 more."
    alignment, starts = align(said, text)
    assert [word.word for word in alignment.words] == text.split()
    places = [None, None, 0, 1, None, None, 4, 5, 6, 7, 9, 10, 11]
    assert spoken_starts(alignment) == [place if place is None else starts[place] for place in places]


def test_a_script_without_spaces_is_timed_by_character(align):
    tokens = ["<pad>", *"我们用写字好", "世界", "o", "k"]
    alignment, starts = align([*"我们用", "ok", *"写字好", ["世界"]], "「我们」用OK写字。好\uff0c世界\uff01", tokens)
    assert [word.word for word in alignment.words] == [
        "「我",
        "们」",
        "用",
        "OK",
        "写",
        "字。",
        "好\uff0c",
        "世界\uff01",
    ]
    assert spoken_starts(alignment) == starts
    cues = srt.parse(format_named("srt").alignment(alignment))
    assert [cue.content for cue in cues] == ["「我们」用OK写字。", "好\uff0c世界\uff01"]


def test_subtitles_break_at_the_scripts_lines_and_sentences(align):
    said = ["mr", "li", "came", "then", "he", "left", "why", "so", "soon"]
    text = "ANN: Mr. Li came. Then \u2014 he left\n[A door slams]\n- Why <so> soon?"
    alignment, starts = align(said, text)
    cues = list(srt.parse(format_named("srt").alignment(alignment)))
    assert [cue.start.total_seconds() for cue in cues] == [starts[0], starts[3], starts[6]]
    shown = [cue.raw_text for cue in webvtt.from_string(format_named("vtt").alignment(alignment))]
    assert shown == ["ANN: Mr. Li came.", "Then \u2014 he left", "- Why &lt;so&gt; soon?"]


@pytest.mark.filterwarnings("ignore:.*not in the lexicon")
def test_real_speech_that_goes_on_after_its_text_drags_no_word(corpora):
    texts = list(read_texts(corpora / "aligned/text").items())[:4]
    recordings = [load_samples(corpora / f"aligned/{name}.flac")[0][0] for name, _ in texts]
    aligner = Aligner.load()
    alone = aligner.align(recordings[0], texts[0][1], sample_rate=RATE)
    with pytest.warns(TorchdecodeWarning, match="of speech has no text.*--loose"):
        joined = aligner.align(np.concatenate(recordings), texts[0][1], sample_rate=RATE)
    assert spoken_starts(joined) == pytest.approx(spoken_starts(alone), abs=0.1)


def test_the_command(tmp_path):
    text = SAMPLE_TEXT.replace("which was the big news", "").replace("and how", "with twelve purple giraffes and how")
    (path := tmp_path / "script.txt").write_text(text)
    status, output, messages = run("align", SAMPLE, "--text", path, "--loose", "--format", "jsonl")
    result = json.loads(output)
    assert (status, messages) == (0, [])
    assert [word["word"] for word in result["words"] if not word["spoken"]] == ["with", "twelve", "purple", "giraffes"]
    (span,) = result["unwritten"]
    assert span["end"] - span["start"] > 0.6 and span["end"] <= result["words"][0]["start"]
    run("align", SAMPLE, "--text", path, "--loose", "-o", tmp_path / "a.TextGrid")
    grid = openTextgrid(tmp_path / "a.TextGrid", includeEmptyIntervals=False)
    assert [point.label for point in grid.getTier("unspoken").entries] == ["with twelve purple giraffes"]


def test_a_telephone_number_is_one_word_with_pauses_inside(align):
    said = "call five five five twelve thirty four now chapter nine".split()
    alignment, starts = align(said, "Call 555-1234\u2014now! Chapter IX")
    assert [word.word for word in alignment.words] == ["Call", "555-1234\u2014", "now!", "Chapter", "IX"]
    assert spoken_starts(alignment) == pytest.approx([starts[place] for place in (0, 1, 7, 8, 9)], abs=0.011)
