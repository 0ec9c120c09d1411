"""Kaldi's archives and commands, NeMo's durations, and where each tool's paths start."""

import contextlib
import json
import warnings

import numpy as np
import pytest
import soundfile
from hypothesis import given

from tests.support import SAMPLE, SEEDS, damaged, import_peer
from torchdecode import FileError, TorchdecodeWarning
from torchdecode.audio.read import load_audio
from torchdecode.audio.sources import find_sources
from torchdecode.audio.sources.commands import Conversion, understand
from torchdecode.audio.sources.matrices import read_matrix

SAMPLES = soundfile.read(SAMPLE, dtype="int16")[0]
MATRIX = np.random.default_rng(0).normal(-9, 4, (20, 6)).astype(np.float32)
COMMANDS = {
    "flac -c -d -s a.flac |": ("a.flac",),
    "/opt/bin/flac -cds 'a (1).flac' |": ("a (1).flac",),
    "sph2pipe -f wav -p -c 2 a.sph |": ("a.sph", 0, None, 1),
    "sph2pipe -f wav -t 1.5:4 a.sph | sox -t wav - -r 16k -t wav - |": ("a.sph", 1.5, 4),
    "sox -t flac a.flac -r 16000 -b 16 -c 1 -t wav - |": ("a.flac",),
    "sox a.wav -t wav - remix 2 trim 1 0:02 rate 8k |": ("a.wav", 1, 3, 1),
    "sox a.wav -t wav - trim 1 =2 |": ("a.wav", 1, 2),
    "ffmpeg -v 8 -i a.m4a -f wav -acodec pcm_s16le -ar 16000 -ac 1 - |": ("a.m4a",),
    "ffmpeg -threads 1 -i a.mp3 -ar 16000 -map_channel 0.0.1 -f wav pipe:1 |": ("a.mp3", 0, None, 1),
    "ffmpeg -ss 2 -i a.mp3 -to 3 -f wav - |": ("a.mp3", 2, 5),
    "ffmpeg -i a.mp3 -ss 2 -to 3 -f wav - |": ("a.mp3", 2, 3),
    "cat a.wav |": ("a.wav",),
}
OTHER_COMMANDS = [
    *("sox a.wav -t wav - speed 0.9 |", "sox a.wav b.wav -t wav - |", "sox -r 8000 a.raw -t wav - |"),
    *("sox a.wav out.wav |", "flac -c a.wav |", "flac -cd --skip=9 a.flac |", "cat a.wav b.wav |", "cat $HOME/a.wav |"),
    *("cat a.wav; touch b |", "cat *.wav |", "cat a.wav | sox -t wav - -t wav - trim 1 |", "wav-reverberate a.wav - |"),
    *("ffmpeg -i a.wav -i b.wav -f wav - |", "ffmpeg -i a.wav -af atempo=2 -f wav - |", "| cat a.wav", "-"),
]


def heard(path):
    return {source.id: np.rint(32768 * load_audio(source, None, 16000)).tolist() for source in find_sources(path)}


@pytest.mark.parametrize("command", COMMANDS)
def test_commands_that_only_convert(command):
    assert understand(command) == Conversion(*COMMANDS[command])


@pytest.mark.parametrize("command", OTHER_COMMANDS)
def test_any_other_command_is_not_understood(command):
    assert understand(command) is None


def test_segments_count_within_a_commands_own(tmp_path):
    (tmp_path / "wav.scp").write_text(f"talk sox {SAMPLE} -t wav - trim 1 2 |\n")
    (tmp_path / "segments").write_text("a talk 0.5 1\nb talk 1 -1\n")
    assert heard(tmp_path) == {"a": SAMPLES[24000:32000].tolist(), "b": SAMPLES[32000:48000].tolist()}


@pytest.mark.parametrize(
    "options", [{}, {"write_function": "soundfile", "write_kwargs": {"format": "flac"}}], ids=["wav", "flac"]
)
def test_archives_of_audio(tmp_path, options):
    recordings = {"a": SAMPLES[:9000], "b": SAMPLES[9000:]}
    entries = {name: (16000, samples) for name, samples in recordings.items()}
    import_peer("kaldiio").save_ark(str(tmp_path / "wav.ark"), entries, scp=str(tmp_path / "wav.scp"), **options)
    expected = {name: samples.tolist() for name, samples in recordings.items()}
    assert heard(tmp_path / "wav.scp") == heard(tmp_path / "wav.ark") == expected
    (tmp_path / "segments").write_text("part b 1 2\n")
    assert heard(tmp_path) == {"part": SAMPLES[25000:41000].tolist()}


def write_compressed(folder, method):
    kaldiio = import_peer("kaldiio")
    scp = folder / "feats.scp"
    kaldiio.save_ark(str(folder / "a.ark"), {"a": MATRIX, "b": MATRIX[:9]}, scp=str(scp), compression_method=method)
    place = scp.read_text().split()[1]
    scp.write_text(scp.read_text() + f"rows {place}[3:9]\nboth {place}[18:21,1:2]\n")
    return dict(kaldiio.load_scp(str(scp)))


@pytest.mark.parametrize("method", [None, 2, 3, 5])
def test_compressed_matrices_and_ranges_equal_kaldiios(tmp_path, method):
    expected = write_compressed(tmp_path, method)
    for name, count in (("feats.scp", 4), ("a.ark", 2)):
        sources = find_sources(tmp_path / name)
        assert len(sources) == count
        for source in sources:
            np.testing.assert_allclose(read_matrix(source), expected[source.id], atol=1e-4)
    with pytest.raises(FileError, match=r"range \[5:40\] does not fit"):
        read_matrix(sources[0]._replace(ranges="5:40"))


def test_nemo_reads_at_most_the_duration(tmp_path):
    lines = [{"duration": 1}, {"offset": 1, "duration": 1}, {"offset": 2, "duration": 0}, {"offset": 3, "duration": 2}]
    text = "".join(json.dumps({"audio_filepath": str(SAMPLE), **line}) + "\n" for line in lines)
    (tmp_path / "m.json").write_text(text)
    with pytest.warns(TorchdecodeWarning, match="ends at 5 s, but the audio at 3"):
        found = list(heard(tmp_path / "m.json").values())
    assert found == [
        part.tolist() for part in (SAMPLES[:16000], SAMPLES[16000:32000], SAMPLES[32000:], SAMPLES[48000:])
    ]


@pytest.mark.parametrize(
    ("name", "content", "first"),
    [
        ("wav.scp", "a x/a.wav", "x"),
        ("r.jsonl", '{"id": "a", "sources": [{"type": "file", "channels": [0], "source": "x/a.wav"}]}', "x"),
        ("nemo.json", '{"audio_filepath": "x/a.wav"}', "data/x"),
        ("test.tsv", "path\tsentence\nx/a.wav\tHello.", "data/x"),
    ],
)
def test_relative_paths(tmp_path, monkeypatch, name, content, first):
    def put(folder, content):
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        (tmp_path / folder / "a.wav").write_text(content)

    def found():
        return find_sources(f"data/{name}")[0].path.removesuffix("/a.wav")

    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / name).write_text(content + "\n")
    second = "data/x" if first == "x" else "x"
    with warnings.catch_warnings(action="error"):
        put(second, "one")
        assert found() == second
        put(first, "one")
        assert found() == first
    put(first, "another")
    with pytest.warns(TorchdecodeWarning, match="x/a.wav could be .* which differ"):
        assert found() == first


def test_common_voice_keeps_its_clips_in_a_folder(tmp_path):
    (tmp_path / "clips").mkdir()
    (tmp_path / "clips/a.flac").symlink_to(SAMPLE)
    (tmp_path / "test.tsv").write_text("client_id\tpath\tsentence\nx\ta.flac\tHello.\n")
    assert heard(tmp_path / "test.tsv") == {"a": SAMPLES.tolist()}


@pytest.mark.filterwarnings("ignore::torchdecode.TorchdecodeWarning")
@given(seed=SEEDS)
def test_damage_gives_a_result_or_our_error(scratch, seed):
    command = list(COMMANDS)[seed % len(COMMANDS)]
    understand(damaged(command.encode(), seed).decode(errors="replace"))
    write_compressed(scratch, (2, 3, 5)[seed % 3])
    import_peer("kaldiio").save_ark(str(scratch / "wav.ark"), dict.fromkeys("ab", (16000, SAMPLES[:50])))
    for path in (scratch / "feats.scp", scratch / "a.ark", scratch / "wav.ark"):
        path.write_bytes(damaged(path.read_bytes(), seed))
        with contextlib.suppress(FileError):
            for source in find_sources(path):
                assert load_audio(source, None, 16000).ndim if source.matrix is None else read_matrix(source).ndim == 2
