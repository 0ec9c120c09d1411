"""What `bench_gpu.py` checks and times: a model from files to words, its stages alone, and the trellis."""

import dataclasses
import tempfile
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import soundfile
import torch
from gpu_timing import AIM_SECONDS, GROWTH, RATE, Recording, Timer, audio_seconds
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchdecode import Recognizer, Transcript, word_errors
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.audio.pieces import cut_into_pieces
from torchdecode.audio.read import audio_blocks
from torchdecode.base.defaults import DEFAULT
from torchdecode.base.kernels.gpu import uses_triton
from torchdecode.base.read_ahead import read_ahead
from torchdecode.recognition.recognizer import _BATCHES_READ_AHEAD
from torchdecode.results.files.transcripts import read_texts
from torchdecode.search.core.handover import DEVICE_BLOCK_FRAMES
from torchdecode.trellis import Graphs, Viterbi

MOST_DIFFERING_WORDS = 2  # Percent. Rounding and half precision change a few.
HEADLINE_SECONDS = 10.0  # Enough that reading and searching overlap, as in a long job.
CTC_FRAMES_PER_SECOND, CTC_TOKENS_PER_SECOND, CTC_COLUMNS = 50, 15, 32  # As for a character model on read speech.

Item = TypeVar("Item")
Work = Callable[[], object]


class ModelBench:
    """On a CPU, the tensor engine stands in for a GPU's."""

    def __init__(self, timer: Timer, name: str, *, is_greedy: bool) -> None:
        self._timer = timer
        self._report = timer.report
        self._name = name
        lm = None if is_greedy else DEFAULT
        self._on_cpu = Recognizer.load(name, lm=lm)
        engine = "tensor" if timer.device.type == "cpu" and not is_greedy else "auto"
        self._on_device = Recognizer.load(name, lm=lm, engine=engine, device=timer.device)
        self._batcher = self._on_device.decoder.batcher
        self._full_batch = self._batcher.full_size(timer.device)
        self._expected: dict[str, str] = {}  # The CPU's words, by file.
        self._latest: list[tuple[Recording, Transcript]] = []

    def check_words(self) -> None:
        """Compare with the CPU's on as many recordings as the time allows, and with a `text` file beside them."""
        recordings = self._timer.recordings
        for recognizer in (self._on_cpu, self._on_device):  # This compiles the kernels.
            recognizer.transcribe(recordings[0].samples[:RATE], sample_rate=RATE)
        found: dict[str, str] = {}
        speed = float("inf")
        while chosen := recordings[len(found) : max(GROWTH * len(found), 1)]:
            if found and not self._timer.allows(audio_seconds(chosen) / speed):
                break
            speed = audio_seconds(chosen) / self._timer.seconds_of(partial(self._hear_on_both, chosen, found))
        differing = word_errors(self._expected, found, normalise=True).wer
        checked = f"{len(found)} of {len(recordings)} recordings"
        claim = f"{self._name}: {differing:.2f}% of the words differ from the CPU's, on {checked}"
        self._report.check(claim + self._error_rates(found), differing <= MOST_DIFFERING_WORDS)

    def time_whole(self, sizes: Sequence[int]) -> None:
        """From files to words. The search's own clock gives its share of the same runs."""
        differing = []
        for size in (None, *sizes):
            self._batcher.size = size
            stage, aim = ("files to words", AIM_SECONDS) if size else ("files to words, by default", HEADLINE_SECONDS)
            if row := self._timer.measure(self._name, stage, size or self._full_batch, self._from_files, aim):
                searched = sum(transcript.stats.search_seconds for _, transcript in self._latest)
                speed = row.audio_seconds / searched
                self._report.add(dataclasses.replace(row, stage="its search alone", times_real_time=speed))
                differing.append(self._differing_in_the_latest())
        self._batcher.size = None
        if differing:
            claim = f"{self._name}: at most {max(differing):.2f}% differ in each timed run"
            self._report.check(claim, max(differing) <= MOST_DIFFERING_WORDS)
        if self._timer.device.type == "cuda":
            self._report.check(f"{self._name}: the Triton kernels are in use", uses_triton(self._timer.device))

    def time_other_uses(self) -> None:
        measure = partial(self._timer.measure, self._name)
        measure("files to words with their times", self._full_batch, self._with_times)
        with tempfile.TemporaryDirectory() as folder:
            long_file = partial(self._from_one_file, Path(folder, "long.flac"))
            measure("one long FLAC file to words", self._full_batch, long_file)
        measure("reading the files alone", self._full_batch, _reading)

    def time_emissions(self, sizes: Sequence[int]) -> None:
        for size in sizes:
            self._timer.measure(self._name, "samples to scores alone", size, partial(self._scoring, size))

    def time_the_cpu(self) -> None:
        def prepare(recordings: list[Recording]) -> Work:
            return partial(self._on_cpu.transcribe, [one.file for one in recordings])

        self._timer.measure(self._name, "files to words, on one CPU thread", 1, prepare)

    def _hear_on_both(self, recordings: list[Recording], found: dict[str, str]) -> None:
        files = [one.file for one in recordings]
        for recognizer, texts in ((self._on_cpu, self._expected), (self._on_device, found)):
            texts.update(zip(map(str, files), (one.text for one in recognizer.transcribe(files)), strict=True))

    def _error_rates(self, found: dict[str, str]) -> str:
        path = self._timer.recordings[0].file.with_name("text")
        texts = read_texts(path) if path.is_file() else {}
        if any(Path(file).stem not in texts for file in found):
            return ""
        said = {file: texts[Path(file).stem] for file in found}
        return ". The WER is {:.2f}, and the CPU's {:.2f}".format(
            *(word_errors(said, heard, normalise=True).wer for heard in (found, self._expected))
        )

    def _differing_in_the_latest(self) -> float:
        pairs = [(self._expected.get(str(one.file)), transcript.text) for one, transcript in self._latest]
        checked = {str(number): pair for number, pair in enumerate(pairs) if pair[0] is not None}
        return word_errors(
            *({name: pair[side] or "" for name, pair in checked.items()} for side in (0, 1)), normalise=True
        ).wer

    def _from_files(self, recordings: list[Recording]) -> Work:
        def work() -> None:
            transcripts = self._on_device.transcribe([one.file for one in recordings])
            self._latest = list(zip(recordings, transcripts, strict=True))

        self._latest = []
        return work

    def _with_times(self, recordings: list[Recording]) -> Work:
        return lambda: [one.words for one in self._on_device.transcribe([one.file for one in recordings])]

    def _from_one_file(self, path: Path, recordings: list[Recording]) -> Work:
        with soundfile.SoundFile(path, "w", RATE, 1) as file:
            for one in recordings:
                file.write(one.samples)
        return lambda: self._on_device.transcribe(path)[0].text

    def _scoring(self, size: int, recordings: list[Recording]) -> Work:
        def work() -> None:
            for batch in _batches_by_length([one.samples for one in recordings], size, len):
                frames = self._on_device.model.score_lazily(batch)
                if isinstance(frames, ScoreBatch):  # It leaves work for later.
                    deque(frames.blocks(DEVICE_BLOCK_FRAMES), maxlen=0)

        return work


def time_pocketsphinx(timer: Timer) -> None:
    """It is the peer for en-us, with its own defaults."""
    import pocketsphinx

    peer = pocketsphinx.Decoder(loglevel="FATAL")

    def hear(recordings: list[Recording]) -> None:
        for one in recordings:
            peer.start_utt()
            peer.process_raw((one.samples * 32768).clip(-32768, 32767).astype(np.int16).tobytes(), full_utt=True)
            peer.end_utt()

    batch = min(len(timer.recordings), 3)  # It is slow, and one recording would say too little.
    timer.measure("en-us", "PocketSphinx, on one CPU thread", batch, lambda recordings: partial(hear, recordings))


class CtcCase(NamedTuple):
    scores: Tensor
    targets: Tensor

    def score_of(self, labels: Tensor) -> float:
        return float(self.scores.gather(1, labels[: len(self.scores), None].long()).sum(dtype=torch.float64))


def time_trellis(timer: Timer, sizes: Sequence[int]) -> None:
    """Align random CTC targets that have the recordings' durations, beside torchaudio."""

    @cache
    def case_of(samples: int) -> CtcCase:
        frames, tokens = (max(samples * rate // RATE, 1) for rate in (CTC_FRAMES_PER_SECOND, CTC_TOKENS_PER_SECOND))
        scores = torch.randn(frames, CTC_COLUMNS).mul(3).log_softmax(dim=1)
        targets = torch.randint(1, CTC_COLUMNS, (tokens,), dtype=torch.int32)
        return CtcCase(scores.to(timer.device), targets.to(timer.device))

    def prepare(align: Callable[[list[CtcCase]], list[Tensor]], size: int, recordings: list[Recording]) -> Work:
        cases = [case_of(len(one.samples)) for one in recordings]
        return lambda: deque(map(align, _batches_by_length(cases, size, lambda case: len(case.scores))), maxlen=0)

    for size in sizes:
        timer.measure("trellis", "Viterbi", size, partial(prepare, _align, size))
    try:
        from torchaudio.functional import forced_align

        def peer(batch: list[CtcCase]) -> list[Tensor]:
            return [forced_align(case.scores[None], case.targets[None])[0][0] for case in batch]

        cases = [case_of(len(one.samples)) for one in timer.recordings[: min(sizes)]]
        theirs = peer(cases)
    except (ImportError, OSError, RuntimeError) as error:
        timer.report.skip("torchaudio's forced_align", str(error).partition("\n")[0])
        return
    timer.measure("trellis", "torchaudio's forced_align", 1, partial(prepare, peer, 1))
    paths = zip(cases, _align(cases), theirs, strict=True)
    is_as_good = all(case.score_of(ours) >= case.score_of(other) - 1e-3 for case, ours, other in paths)
    timer.report.check("trellis: its paths score at least as well as torchaudio's", is_as_good)


def _align(batch: list[CtcCase]) -> list[Tensor]:
    scores, targets = (pad_sequence(list(part), batch_first=True) for part in zip(*batch, strict=True))
    graphs = Graphs.ctc(targets, torch.tensor([len(case.targets) for case in batch]))
    states = Viterbi()(scores, graphs, [len(case.scores) for case in batch]).states
    return list(graphs.labels.gather(1, states.clamp(min=0)))


def _reading(recordings: list[Recording]) -> Work:
    each_ones_pieces = (cut_into_pieces(audio_blocks(one.file, None, RATE), RATE) for one in recordings)
    return lambda: deque(read_ahead(each_ones_pieces, len(recordings)), maxlen=0)


def _batches_by_length(items: list[Item], size: int, length: Callable[[Item], int]) -> Iterator[list[Item]]:
    """Sort within as few batches as a recognizer does, so that there is as much padding."""
    window = size * _BATCHES_READ_AHEAD
    for start in range(0, len(items), window):
        ordered = sorted(items[start : start + window], key=length, reverse=True)
        yield from (ordered[first : first + size] for first in range(0, len(ordered), size))
