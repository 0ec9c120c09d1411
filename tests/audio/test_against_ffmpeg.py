"""What FFmpeg plays, we hear: all of it, on the same clock."""

import contextlib
import shutil
import socket
import subprocess
import warnings

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings

from tests.support import SAMPLE, SEEDS, damaged, require
from torchdecode import FileError, TorchdecodeWarning
from torchdecode.audio.read import audio_blocks, load_audio
from torchdecode.audio.sources import find_sources
from torchdecode.audio.sources.source import Source

pytestmark = pytest.mark.filterwarnings("error::torchdecode.TorchdecodeWarning")

RATE = 16000
TOLERANCE = round(0.05 * RATE)
VIDEO = "-f lavfi -i color=size=32x32:rate=25:duration=7.5"
# A container, a codec, a rate and channels, and perhaps a video codec.
STREAMABLE = [
    *("wav pcm_s16le 16000 1", "wav pcm_s24le 44100 2", "wav pcm_f32le 48000 6", "wav pcm_mulaw 8000 1"),
    *("wav g722 16000 1", "wav libmp3lame 22050 1", "wav adpcm_ms 22050 2", "wav adpcm_ima_wav 8000 1"),
    *("au pcm_alaw 8000 1", "caf pcm_s16le 16000 2", "flac flac 44100 2"),
    *("mp3 libmp3lame 44100 2", "mp3 libmp3lame 16000 1", "mp2 mp2 48000 2", "adts aac 44100 2"),
    *("ac3 ac3 48000 6", "eac3 eac3 32000 2", "latm aac 48000 1", "ogg libvorbis 44100 2", "ogg libopus 48000 1"),
    *("ogg flac 16000 1", "ogg libspeex 16000 1", "ogg libvorbis 22050 1 libtheora", "webm libopus 48000 2"),
    *("matroska aac 16000 1 mpeg4", "matroska pcm_s16le 16000 1", "matroska flac 96000 8", "nut mp2 32000 1"),
    *("mpegts aac 48000 2 mpeg2video", "mpegts ac3 48000 6", "mpegts mp2 44100 1", "mpeg mp2 44100 2 mpeg1video"),
    *("vob ac3 48000 2 mpeg2video", "flv aac 44100 1 flv", "flv libmp3lame 22050 1", "asf wmav2 44100 2"),
    *("avi libmp3lame 44100 2 mpeg4", "wv wavpack 16000 1"),
]
ONLY_FILES = [
    *("mp4 aac 44100 2", "mp4 aac 16000 1 mpeg4", "ipod alac 44100 2", "mov pcm_s24be 48000 2 mpeg4"),
    *("3gp aac 8000 1", "caf alac 44100 2", "aiff pcm_s16be 22050 1", "tta tta 16000 1"),
    *("w64 pcm_s16le 16000 1", "mxf pcm_s16le 48000 1 mpeg2video"),
]
JOINABLE = ("mp3", "mp2", "adts", "ac3", "flac", "mpegts", "mpeg", "vob", "ogg")


@pytest.fixture(scope="module")
def speech(tmp_path_factory):
    """The sample, and then the sample backwards, so that no two places sound alike."""
    require(shutil.which("ffmpeg"), "FFmpeg")
    samples = soundfile.read(SAMPLE)[0]
    soundfile.write(path := tmp_path_factory.mktemp("ffmpeg") / "speech.wav", np.r_[samples, samples[::-1]], RATE)
    return path


def ffmpeg(*arguments):
    words = [word for one in arguments for word in (one.split() if isinstance(one, str) else [one])]
    return subprocess.run(["ffmpeg", "-nostdin", "-y", "-v", "quiet", *words], capture_output=True, check=True).stdout


def encode(speech, path, kind, *, piped=False, before="", after=""):
    container, codec, rate, channels, *video = kind.split()
    inputs = [VIDEO * bool(video), before, "-i", speech]
    options = f"-c:a {codec} -ar {rate} -ac {channels} {after} -f {container}"
    options += "".join(f" -c:v {one}" for one in video) + " -q:a 4" * (codec == "libmp3lame" and container == "mp3")
    if piped:
        path.write_bytes(ffmpeg(*inputs, options, "-"))
    else:
        ffmpeg(*inputs, options, path)
    return path


def played(path, *, on_its_clock=True):
    clock = "-af aresample=async=1:first_pts=0" * on_its_clock
    picture = "-map 0 -f null -"  # Unless it is played too, the clock of some formats starts with the sound.
    return np.frombuffer(ffmpeg("-i", path, clock, f"-vn -ac 1 -ar {RATE} -f f32le -", picture), np.float32)


def assert_lies_at(samples, whole, start):
    """Somewhere within the tolerance, they must be the same sound."""
    middle = samples[TOLERANCE:-TOLERANCE]
    around = whole[round(start * RATE) :][: len(samples)]
    lag = np.correlate(around, middle).argmax()
    assert np.corrcoef(around[lag:][: len(middle)], middle)[0, 1] > 0.9


def assert_heard_as_played(path, expected):
    whole = load_audio(path, None, RATE)
    assert len(whole) == pytest.approx(len(expected), abs=TOLERANCE)
    for start in (0.5, len(expected) / RATE - 2.5):
        assert_lies_at(whole[round(start * RATE) :][:RATE], expected, start)
        segment = load_audio(Source("", str(path), start, start + 1), None, RATE)
        assert len(segment) == pytest.approx(RATE, abs=2)
        assert_lies_at(segment, expected, start)


@pytest.mark.parametrize(
    ("kind", "piped"), [(kind, False) for kind in STREAMABLE + ONLY_FILES] + [(kind, True) for kind in STREAMABLE]
)
def test_whole_files(speech, tmp_path, kind, piped):
    path = encode(speech, tmp_path / "clip", kind, piped=piped)
    assert_heard_as_played(path, played(path))


@pytest.mark.parametrize("piped", [False, True], ids=["files", "pipes"])
@pytest.mark.parametrize("kind", [kind for kind in STREAMABLE if kind.split()[0] in JOINABLE and "theora" not in kind])
def test_files_joined_end_to_end(speech, tmp_path, kind, piped):
    parts = [encode(speech, tmp_path / "part", kind, piped=piped).read_bytes() for _ in range(2)]
    (path := tmp_path / "clip").write_bytes(b"".join(parts))
    if kind.startswith("flac"):  # FFmpeg 5 loses a few frames at the joint, and we do not.
        assert_heard_as_played(path, np.tile(played(tmp_path / "part"), 2))
    else:
        assert_heard_as_played(path, played(path, on_its_clock=False))


def test_a_change_from_stereo_to_six_channels(speech, tmp_path):
    parts = [encode(speech, tmp_path / "part", f"mpegts ac3 48000 {count}").read_bytes() for count in (2, 6)]
    (path := tmp_path / "clip").write_bytes(b"".join(parts))
    assert_heard_as_played(path, played(path, on_its_clock=False))


@pytest.mark.parametrize("kind", ["matroska aac 16000 1 mpeg4", "mpegts mp2 32000 1 mpeg2video", "flv aac 44100 1 flv"])
def test_a_late_start_and_a_gap(speech, tmp_path, kind):
    path = encode(speech, tmp_path / "clip", kind, before="-itsoffset 0.4", after="-af asetpts=PTS+gt(T\\,3)*2/TB")
    expected = played(path)
    assert len(expected) > 9 * RATE
    assert_heard_as_played(path, expected)


@pytest.mark.parametrize(
    "kind", ["matroska aac 16000 1 mpeg4", "avi mp2 16000 1", "flv aac 44100 1", "wv wavpack 16000 1"]
)
def test_a_file_that_is_cut_short_is_reported(speech, tmp_path, kind):
    path = encode(speech, tmp_path / "clip", kind)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(FileError, match="clip: cut short"):
        load_audio(path, None, RATE)


def test_what_is_not_heard_is_named(speech, tmp_path):
    (path := tmp_path / "clip").write_bytes(speech.read_bytes() * 2)
    with pytest.warns(TorchdecodeWarning, match="clip: another file is joined"):
        assert len(load_audio(path, None, RATE)) == len(played(path))
    ffmpeg("-i", speech, "-i", SAMPLE, "-map 0 -map 1 -disposition:a:0 0 -disposition:a:1 default -f matroska", path)
    with pytest.warns(TorchdecodeWarning, match="clip: it has 2 sound tracks, and only track 1"):
        assert len(load_audio(path, None, RATE)) < 4 * RATE


def test_a_folders_recordings_are_told_by_their_content(speech, tmp_path):
    for name in ("a.ts", "b", "c.recording"):
        encode(speech, tmp_path / name, "mpegts mp2 32000 1")
    (tmp_path / "code.ts").write_text("let a = 1;\n")
    (tmp_path / "notes.txt").write_text("Notes\n")
    (tmp_path / "data.bin").write_bytes(bytes(range(256)) * 9)
    sources = find_sources(tmp_path)
    assert ([source.id for source in sources], sources.passed_over) == (["a", "b", "c"], 3)


PLAYLISTS = {
    "a.m3u8": "#EXTM3U\n#EXT-X-TARGETDURATION:9\n#EXT-X-MEDIA-SEQUENCE:0\n#EXTINF:7,\n{}\n#EXT-X-ENDLIST\n",
    "a.ffconcat": "ffconcat version 1.0\nfile '{}'\n",
    "a.mpd": '<MPD profiles="urn:mpeg:dash:profile:isoff-on-demand:2011"><Period><AdaptationSet mimeType="audio/mp4">'
    "<Representation><BaseURL>{}</BaseURL></Representation></AdaptationSet></Period></MPD>",
}


@pytest.mark.parametrize("name", PLAYLISTS)
def test_a_playlist_opens_neither_a_file_nor_an_address(speech, tmp_path, monkeypatch, name):
    encode(speech, tmp_path / "other.ts", "mpegts mp2 32000 1")
    monkeypatch.chdir(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        for target in ("other.ts", f"http://127.0.0.1:{server.getsockname()[1]}/other.ts"):
            for path in (tmp_path / name, tmp_path / "a.mp4"):
                path.write_text(PLAYLISTS[name].format(target))
                with pytest.raises(FileError, match="not audio"):
                    load_audio(path, None, RATE)
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.fixture(scope="module")
def short_files(speech):
    kinds = [kind for kind in STREAMABLE + ONLY_FILES if not kind.startswith(("wav", "mxf"))][::3]
    return [encode(speech, speech.with_name(kind), kind, after="-t 0.3") for kind in kinds]


@settings(max_examples=max(200, settings().max_examples))  # The fuzz profile has more.
@given(seed=SEEDS)
def test_damage_gives_samples_or_our_error(short_files, seed):
    with contextlib.suppress(FileError), warnings.catch_warnings(action="ignore", category=TorchdecodeWarning):
        content = damaged(short_files[seed % len(short_files)].read_bytes(), seed)
        assert all(np.isfinite(block).all() for block in audio_blocks(content, None, RATE))


def test_tags_in_a_code_page_do_no_harm(tmp_path):
    require(shutil.which("ffmpeg"), "FFmpeg")
    subprocess.run(
        ["ffmpeg", "-v", "error", "-i", SAMPLE, "-metadata", b"title=caf\xe9", tmp_path / "a.mka"], check=True
    )
    assert b"caf\xe9" in (tmp_path / "a.mka").read_bytes()
    assert len(load_audio(tmp_path / "a.mka", None, 16000)) / 16000 == pytest.approx(3.4, abs=0.1)
