"""From score matrices to words."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.model import AcousticModel
from torchdecode.acoustic.topology import Topology
from torchdecode.batching import Batcher
from torchdecode.defaults import DEFAULT, DEFAULT_BATCH_SIZE, PathLike, locate
from torchdecode.errors import ArgumentError, FileError, TorchdecodeWarning
from torchdecode.formats.lexicon import read_lexicon
from torchdecode.formats.sphinx.model import read_model
from torchdecode.language.lexicon import match_words
from torchdecode.language.ngram import MARKERS
from torchdecode.language_model import LanguageModel
from torchdecode.network.space import SearchSpace, build_arrays
from torchdecode.results import Transcript
from torchdecode.score_batch import Lengths, ScoreBatch
from torchdecode.search.beam.compiled.engine import CompiledEngine
from torchdecode.search.beam.reference import ReferenceEngine
from torchdecode.search.beam.stream import BeamStream
from torchdecode.search.beam.tensor.engine import TensorEngine
from torchdecode.search.handover import blocks_on_cpu
from torchdecode.search.options import SearchOptions
from torchdecode.storage.arrays import Arrays, pack_strings, unpack_strings
from torchdecode.storage.cache import cached, digest, file_digest, source_digest

_ENGINES = ("auto", "compiled", "tensor", "reference")


class Decoder:
    """Finds the best words for acoustic scores. Make one with `Decoder.hmm`. Threads can share it."""

    def __init__(
        self, space: SearchSpace, options: SearchOptions, engine: str, frame_seconds: float, batcher: Batcher
    ) -> None:
        self._space, self._options, self._engine, self._frame_seconds = space, options, engine, frame_seconds
        self._batcher = batcher
        self._idle_streams: list[BeamStream] = []
        self._tensor_engines: dict[torch.device, TensorEngine] = {}

    @classmethod
    def hmm(
        cls,
        model: PathLike | AcousticModel = DEFAULT,
        *,
        lexicon: PathLike = DEFAULT,
        lm: PathLike | LanguageModel = DEFAULT,
        engine: str = "auto",
        batch_size: int = DEFAULT_BATCH_SIZE,
        **settings: float,
    ) -> "Decoder":
        """Make a decoder for scores over the tied states (senones) of a Sphinx model.

        engine: "compiled", "tensor", "reference", or "auto": tensor for scores on a GPU, and compiled otherwise.
        batch_size: the most recordings that the tensor engine searches at once.
        settings: lm_weight, word_bonus, silence_cost, noise_cost, beam, word_beam and max_hypotheses.
        """
        if engine not in _ENGINES:
            raise ArgumentError(f"engine must be one of {', '.join(_ENGINES)}, got {engine!r}")
        options, batcher = SearchOptions(**settings), Batcher(batch_size)
        all_default = lexicon == lm == DEFAULT  # That pair lacks one word, and its user can do nothing about it.
        if not isinstance(model, AcousticModel):
            model = read_model(locate(model, "model"))
        if not isinstance(lm, LanguageModel):
            lm = LanguageModel.load(lm)
        space = _load_space(model.topology, locate(lexicon, "lexicon"), lm, warn=not all_default)
        return cls(space, options, engine, model.frame_seconds, batcher)

    def decode(self, scores: Tensor | NDArray[Any], lengths: Lengths | None = None) -> list[Transcript]:
        """Return one transcript for each recording.

        scores: floating-point log likelihoods (batch, frame, state) on any device; -inf is impossible. Left unchanged.
        lengths: each recording's frames, (batch,); by default all. Padding may hold anything.
        """
        batch = ScoreBatch.checked(scores, lengths, self._space.state_count)
        return self._decode_in_batches(batch.select, batch.lengths, batch.device)

    def _decode_in_batches(
        self, score: Callable[[list[int]], ScoreBatch], lengths: list[int], device: torch.device
    ) -> list[Transcript]:
        """Decode recordings of these lengths, calling `score` for the ones that make up each batch."""
        search = self._search_with_tensors if self._uses_tensors(device) else self._search_with_streams
        return self._batcher.run(lambda items: search(score(items)), lengths, alone=self._batch_size(device) == 1)

    def _uses_tensors(self, device: torch.device) -> bool:
        return self._engine == "tensor" or (self._engine == "auto" and device.type == "cuda")

    def _batch_size(self, device: torch.device) -> int:
        return self._batcher.size if self._uses_tensors(device) or device.type == "cuda" else 1

    def _search_with_tensors(self, batch: ScoreBatch) -> list[Transcript]:
        if batch.device not in self._tensor_engines:
            self._tensor_engines[batch.device] = TensorEngine(self._space, self._options, batch.device)
        return self._tensor_engines[batch.device].decode(batch, self._frame_seconds)

    def _search_with_streams(self, batch: ScoreBatch) -> list[Transcript]:
        streams = [self._begin_stream() for _ in batch.lengths]
        for first, block in blocks_on_cpu(batch):
            for stream, scores, length in zip(streams, block, batch.lengths, strict=True):
                stream.step(scores[: max(length - first, 0)])
        transcripts = [stream.end(self._frame_seconds) for stream in streams]
        self._idle_streams += streams  # Their buffers and LM look-ups are still of use.
        return transcripts

    def _begin_stream(self) -> BeamStream:
        try:
            stream = self._idle_streams.pop()
        except IndexError:
            engine = ReferenceEngine if self._engine == "reference" else CompiledEngine
            stream = BeamStream(self._space, self._options, engine(self._space, self._options))
        stream.begin()
        return stream


def _load_space(topology: Topology, lexicon: Path, lm: LanguageModel, *, warn: bool) -> SearchSpace:
    words = lm._ngram.words

    def build() -> Arrays:
        pronunciations = match_words(read_lexicon(lexicon, topology.phones), words)
        unspoken = [word for word, ways in zip(words, pronunciations, strict=True) if not ways and word not in MARKERS]
        if not any(pronunciations):
            raise FileError(lexicon, f"it has none of the {len(unspoken)} words of {lm._path}")
        return {**build_arrays(topology, lm._ngram, pronunciations), "unspoken": pack_strings(unspoken)}

    code = source_digest("acoustic", "formats", "language", "network")
    entry = "network-" + digest(topology.fingerprint(), file_digest(lexicon), lm._content_key, code)
    arrays = cached(entry, f"building the search network for {lexicon.name} and {lm._path.name}", build)
    if warn and (unspoken := unpack_strings(arrays["unspoken"])):
        examples = ", ".join(unspoken[:5]) + (", ..." if len(unspoken) > 5 else "")
        message = f"{lexicon} has no pronunciation for {len(unspoken)} of the words in {lm._path.name}: {examples}"
        warnings.warn(message, TorchdecodeWarning, stacklevel=3)
    return SearchSpace.from_arrays(topology.state_count, lm._ngram, arrays)
