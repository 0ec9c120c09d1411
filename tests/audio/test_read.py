import contextlib
import io
import struct

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings

from tests.support import SAMPLE, SEEDS, damaged
from torchdecode import FileError
from torchdecode.audio.read import load_audio
from torchdecode.audio.sources.find import find_audio

SAMPLES = soundfile.read(SAMPLE, dtype="float32")[0]
FORMATS = ["WAV", "WAVEX", "RF64", "W64", "AIFF", "AU", "CAF", "NIST", "FLAC", "OGG", "MP3"]


def encode(kind, samples=SAMPLES, rate=16000, **options):
    soundfile.write(file := io.BytesIO(), samples, rate, format=kind, **options)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(data):
        (path := tmp_path / "audio").write_bytes(data)
        return load_audio(path, None, 16000)

    return read


@pytest.mark.parametrize("kind", FORMATS)
def test_whole_files_are_read_and_truncated_ones_refused(read, kind, capfd):
    data = encode(kind)
    assert np.corrcoef(read(data), SAMPLES)[0, 1] > 0.9  # Some are lossy.
    with pytest.raises(FileError, match=r"audio: (cut short|not audio)"):
        read(data[: len(data) * 2 // 3])
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("riff", "data"), [(0, 0), (36, 0), (2**32 - 1,) * 2, (0x7FFFF024, 0x7FFFF000), (2**31 + 36, 2**31)]
)
def test_a_wav_written_through_a_pipe_is_ordinary(read, riff, data):
    wav = encode("WAV")
    piped = wav[:4] + struct.pack("<I", riff) + wav[8:40] + struct.pack("<I", data) + wav[44:]
    np.testing.assert_array_equal(read(piped), read(wav))


def test_a_flac_written_through_a_pipe_is_ordinary(read):
    flac = SAMPLE.read_bytes()
    np.testing.assert_array_equal(read(flac[:22] + bytes(20) + flac[42:]), SAMPLES)


@pytest.mark.parametrize("rate", [8000, 22050, 44101, 96000])
def test_any_rate_and_channel_count(read, rate):
    tone = 0.5 * np.sin(2 * np.pi * 440 * np.arange(rate) / rate)
    samples = read(encode("WAV", np.stack([1.5 * tone, 0.5 * tone], axis=1), rate))
    np.testing.assert_allclose(
        samples[200:-200], 0.5 * np.sin(2 * np.pi * 440 * np.arange(200, 15800) / 16000), atol=1e-3
    )


def test_a_header_without_samples_is_an_empty_recording(read):
    assert len(read(encode("WAV", SAMPLES[:0], 44100))) == 0


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "the file is empty"),
        (b"Dear diary," * 50, "not audio that can be read"),
        (b"\xff\xfb\x90\x00" + b"?" * 5000, "not audio"),
        (encode("WAV")[:30], "cut short"),
        (encode("WAV", np.array([0, np.nan]), subtype="FLOAT"), "one is nan"),
        (encode("WAV", rate=2), "sample rate must be between"),
    ],
    ids=["empty", "text", "mp3", "header", "nan", "rate"],
)
def test_bad_files_name_the_cause(read, data, message):
    with pytest.raises(FileError, match=f"audio: .*{message}"):
        read(data)


@pytest.mark.filterwarnings("error", "ignore::torchdecode.TorchdecodeWarning")
@settings(max_examples=max(200, settings().max_examples))  # The fuzz profile has more.
@given(seed=SEEDS)
def test_damage_gives_samples_or_our_error(tmp_path_factory, seed):
    data = damaged(encode(FORMATS[seed % len(FORMATS)], SAMPLES[:3000]), seed, region=100)
    (path := tmp_path_factory.getbasetemp() / "damaged").write_bytes(data)
    with contextlib.suppress(FileError):
        assert np.isfinite(load_audio(path, None, 16000)).all()


def test_folders_give_their_audio_in_order(tmp_path):
    for name in ["b.WAV", "a.flac", "text", "._a.flac", "deep/c.ogg", ".hidden/d.wav", "none/notes.txt"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert [path.name for path in find_audio(tmp_path)] == ["a.flac", "b.WAV", "c.ogg"]
    with pytest.raises(FileError, match="none: there are no audio files"):
        find_audio(tmp_path / "none")
