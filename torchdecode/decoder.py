"""From score matrices to words."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.model import AcousticModel
from torchdecode.acoustic.topology import Topology
from torchdecode.defaults import DEFAULT, PathLike, locate
from torchdecode.errors import ArgumentError, FileError, TorchdecodeWarning
from torchdecode.formats.lexicon import read_lexicon
from torchdecode.formats.sphinx.model import read_model
from torchdecode.language.lexicon import match_words
from torchdecode.language.ngram import MARKERS
from torchdecode.language_model import LanguageModel
from torchdecode.network.space import SearchSpace, build_arrays
from torchdecode.results import Transcript
from torchdecode.search.beam.compiled.engine import CompiledEngine
from torchdecode.search.beam.engine import Engine
from torchdecode.search.beam.reference import ReferenceEngine
from torchdecode.search.beam.stream import BeamStream
from torchdecode.search.options import SearchOptions
from torchdecode.storage.arrays import Arrays, pack_strings, unpack_strings
from torchdecode.storage.cache import cached, digest, file_digest, source_digest

_ENGINES: dict[str, Callable[[SearchSpace, SearchOptions], Engine]] = {
    "auto": CompiledEngine,
    "compiled": CompiledEngine,
    "reference": ReferenceEngine,
}
_BLOCK_FRAMES = 256  # Scores leave their device and type this many frames at a time.
_LARGEST_SCORE = 1e30


class Decoder:
    """Finds the best words for acoustic scores. Make one with `Decoder.hmm`. Threads can share it."""

    def __init__(self, space: SearchSpace, options: SearchOptions, engine: str, frame_seconds: float) -> None:
        self._space, self._options, self._engine, self._frame_seconds = space, options, engine, frame_seconds
        self._idle_streams: list[BeamStream] = []

    @classmethod
    def hmm(
        cls,
        model: PathLike | AcousticModel = DEFAULT,
        *,
        lexicon: PathLike = DEFAULT,
        lm: PathLike | LanguageModel = DEFAULT,
        engine: str = "auto",
        **settings: float,
    ) -> "Decoder":
        """Make a decoder for scores over the tied states (senones) of a Sphinx model.

        engine: "auto", "compiled" or "reference".
        settings: lm_weight, word_bonus, silence_cost, noise_cost, beam, word_beam and max_hypotheses.
        """
        if engine not in _ENGINES:
            raise ArgumentError(f"engine must be one of {', '.join(_ENGINES)}, got {engine!r}")
        options = SearchOptions(**settings)
        all_default = lexicon == lm == DEFAULT  # That pair lacks one word, and its user can do nothing about it.
        if not isinstance(model, AcousticModel):
            model = read_model(locate(model, "model"))
        if not isinstance(lm, LanguageModel):
            lm = LanguageModel.load(lm)
        space = _load_space(model.topology, locate(lexicon, "lexicon"), lm, warn=not all_default)
        return cls(space, options, engine, model.frame_seconds)

    def decode(
        self, scores: Tensor | NDArray[Any], lengths: Tensor | NDArray[Any] | Sequence[int] | None = None
    ) -> list[Transcript]:
        """Return one transcript for each recording.

        scores: floating-point log likelihoods (batch, frame, state) on any device; -inf is impossible. Left unchanged.
        lengths: each recording's frames, (batch,); by default all. Padding may hold anything.
        """
        batch = scores.detach() if isinstance(scores, Tensor) else np.asarray(scores)
        frame_counts = self._checked_lengths(batch, lengths)
        for item, frames in enumerate(frame_counts):
            if frames and not (largest := float(batch[item, :frames].max())) < _LARGEST_SCORE:
                raise ArgumentError(f"scores must be log likelihoods or -inf, but recording {item} holds {largest}")
        return [
            self._decode_blocks(
                batch[item, :frames][first : first + _BLOCK_FRAMES] for first in range(0, frames, _BLOCK_FRAMES)
            )
            for item, frames in enumerate(frame_counts)
        ]

    def _checked_lengths(self, scores: Tensor | NDArray[Any], lengths: Any) -> list[int]:
        if scores.ndim != 3 or scores.shape[2] != self._space.state_count:
            expected = f"(batch, frame, {self._space.state_count})"
            raise ArgumentError(f"scores must have the shape {expected}, got {tuple(scores.shape)}")
        if not (scores.is_floating_point() if isinstance(scores, Tensor) else scores.dtype.kind == "f"):
            raise ArgumentError(f"scores must be floating-point log likelihoods, got {scores.dtype}")
        batch, frames, _ = scores.shape
        if lengths is None:
            return [frames] * batch
        counts = np.asarray(lengths.tolist() if isinstance(lengths, Tensor) else lengths)
        if counts.shape != (batch,):
            raise ArgumentError(f"lengths must have the shape ({batch},) to match the scores, got {counts.shape}")
        if batch and counts.dtype.kind not in "iu":
            raise ArgumentError(f"lengths must be whole numbers of frames, got {counts.dtype}")
        for item, count in enumerate(counts.tolist()):
            if not 0 <= count <= frames:
                raise ArgumentError(f"recording {item} has the length {count}, but the scores have {frames} frames")
        return [int(count) for count in counts]

    def _decode_blocks(self, blocks: Iterable[Tensor | NDArray[Any]]) -> Transcript:
        """Decode one recording from checked (frame, state) blocks."""
        try:
            stream = self._idle_streams.pop()  # Its buffers and LM look-ups are still of use.
        except IndexError:
            stream = BeamStream(self._space, self._options, _ENGINES[self._engine](self._space, self._options))
        stream.begin()
        for block in blocks:
            stream.step(block.to("cpu", torch.float32).numpy() if isinstance(block, Tensor) else block)
        transcript = stream.end(self._frame_seconds)
        self._idle_streams.append(stream)
        return transcript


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
