"""Audio as recorders save it gives the words of the clean file."""

import contextlib
import io
import warnings

import numpy as np
import pytest
import soundfile
import soxr
from hypothesis import given

from tests.audio.test_read import SAMPLES, encode
from tests.support import SAMPLE, SAMPLE_TEXT, SEEDS, damaged, import_peer
from torchdecode import FileError, TorchdecodeWarning
from torchdecode.audio.pcm import read_pcm
from torchdecode.audio.read import load_audio
from torchdecode.audio.sources.source import Source

NOTHING = np.zeros_like(SAMPLES)
SAVED = {
    **{depth: lambda depth=depth: encode("WAV", subtype=depth) for depth in ("PCM_U8", "PCM_24", "PCM_32", "DOUBLE")},
    "opus": lambda: encode("OGG", soxr.resample(SAMPLES, 16000, 48000), 48000, subtype="OPUS"),
    "offset": lambda: encode("WAV", 0.3 + 0.5 * SAMPLES),
    "dead channel": lambda: encode("WAV", np.stack([NOTHING + 0.1, SAMPLES], axis=1)),
    "opposite phase": lambda: encode("WAV", np.stack([SAMPLES, -SAMPLES], axis=1)),
}


def write_media(path, kind, codec, samples=SAMPLES, *, video=False):
    av = import_peer("av")
    with av.open(path, "w", kind, options={"movflags": "faststart"} if kind == "mp4" else {}) as container:
        pictures = container.add_stream("mpeg4", rate=1, width=16, height=16) if video else None
        sound = container.add_stream(codec, rate=48000, layout="mono")
        if pictures:
            container.mux([*pictures.encode(av.VideoFrame(16, 16, "yuv420p")), *pictures.encode(None)])
        frame = av.AudioFrame.from_ndarray(soxr.resample(samples, 16000, 48000)[None], "fltp", "mono")
        frame.sample_rate, frame.pts = 48000, 0
        container.mux([*sound.encode(frame), *sound.encode(None)])
    return path


@pytest.mark.filterwarnings("error::torchdecode.TorchdecodeWarning")
@pytest.mark.parametrize("way", SAVED)
def test_the_words_are_the_same(recognizer, tmp_path, way):
    (path := tmp_path / "ünusual -name").write_bytes(SAVED[way]())
    assert recognizer.transcribe(path)[0].text.split()[2:-3] == SAMPLE_TEXT.split()[2:-3]


@pytest.mark.parametrize("dither", [0, 1])
def test_digital_silence_only_moves_the_times(recognizer, dither):
    silence = np.random.default_rng(0).integers(-dither, dither + 1, 80_000) / 32768
    plain, padded = recognizer.transcribe([SAMPLES, np.r_[silence, SAMPLES, silence, silence]], sample_rate=16000)
    assert padded.text == plain.text
    assert [word.start - 5 for word in padded.words] == pytest.approx([word.start for word in plain.words], abs=0.02)
    assert (padded.duration, padded.graph.nbest(1)[0].text) == (pytest.approx(plain.duration + 15), plain.text)


def test_hiss_is_left_out_of_the_mix_but_a_quiet_speaker_is_not(tmp_path):
    hiss, quiet = np.random.default_rng(0).normal(0, 1e-3, len(SAMPLES)), SAMPLES[::-1] / 50
    soundfile.write(path := tmp_path / "three.wav", np.c_[hiss, SAMPLES, quiet], 16000, "FLOAT")
    np.testing.assert_allclose(3 * load_audio(path, None, 16000), SAMPLES + quiet, atol=1e-6)


def test_a_channel_can_be_picked(recognizer, tmp_path):
    soundfile.write(path := tmp_path / "call.wav", np.stack([NOTHING, SAMPLES], axis=1), 16000)
    assert [recognizer.transcribe(path, channel=channel)[0].text for channel in (0, 1)] == ["", SAMPLE_TEXT]
    with pytest.raises(FileError, match=r"call\.wav: there is no channel 2: it has 2"):
        recognizer.transcribe(path, channel=2)


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_telephone_audio_gets_a_warning_at_any_rate(recognizer, tmp_path, rate):
    soundfile.write(path := tmp_path / "call.wav", soxr.resample(soxr.resample(SAMPLES, 16000, 8000), 8000, rate), rate)
    with pytest.warns(TorchdecodeWarning, match=r"call\.wav: .*telephone"):
        recognizer.transcribe(path)
    with warnings.catch_warnings(action="error", category=TorchdecodeWarning):
        recognizer.transcribe(SAMPLE)


@pytest.mark.parametrize(
    ("kind", "codec", "video"),
    [("mp4", "aac", False), ("mp4", "aac", True), ("webm", "libopus", False), ("adts", "aac", False)],
)
def test_m4a_and_video(recognizer, tmp_path, kind, codec, video):
    path = write_media(tmp_path / "clip", kind, codec, np.tile(SAMPLES, 3), video=video)
    assert recognizer.transcribe(path)[0].text.count("big news of the day") == 3
    whole, part = (load_audio(Source("", str(path), *span), None, 16000) for span in ((0, None), (6, 8)))
    assert max(np.corrcoef(part, whole[96_000 + lag :][:32_000])[0, 1] for lag in range(-16, 17)) > 0.9
    if kind != "adts":  # It states no length.
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        with pytest.raises(FileError, match="clip: cut short"):
            load_audio(path, None, 16000)


@given(seed=SEEDS)
def test_damaged_media_and_pipes_give_samples_or_our_error(scratch, seed):
    path = write_media(scratch / "clip", *(("mp4", "aac"), ("webm", "libopus"))[seed % 2], SAMPLES[:4000])
    path.write_bytes(damaged(path.read_bytes(), seed))
    with contextlib.suppress(FileError):
        assert np.isfinite(load_audio(path, None, 16000)).all()
    with contextlib.suppress(FileError):
        _, pieces = read_pcm(iter([damaged(encode("WAV", SAMPLES[:100]), seed, 44)]), 16000)
        assert sum(map(len, pieces)) <= 244  # Bytes: the header's too, if it is not known for one.


@pytest.mark.parametrize(("encoding", "subtype"), [("mulaw", "ULAW"), ("alaw", "ALAW")])
def test_a_pipe_of_telephone_samples_is_read_as_ffmpeg_reads_it(encoding, subtype):
    wav = encode("WAV", subtype=subtype)
    with import_peer("av").open(io.BytesIO(wav)) as file:
        expected = b"".join(frame.to_ndarray().tobytes() for frame in file.decode())
    raw = wav[wav.index(b"data") + 8 :][: len(SAMPLES)]
    for data, stated in ((raw, encoding), (wav, "s16le")):
        _, pieces = read_pcm(iter([data[:333], data[333:]]), 16000, stated)
        assert b"".join(pieces)[: len(expected)] == expected
