"""pyctcdecode's `build_ctcdecoder`. Arguments have its names, order and defaults."""

import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, overload

import numpy as np

from torchdecode.acoustic.ctc.profile import PLAIN_WEIGHTS
from torchdecode.base.defaults import PathLike
from torchdecode.base.errors import ArgumentError
from torchdecode.language.lm.model import LanguageModel
from torchdecode.language.lm.ngram import NATS_PER_LOG10
from torchdecode.recognition.decoder import Decoder
from torchdecode.results.lattice.arcs import NO_WORD
from torchdecode.results.lattice.paths import distinct_paths
from torchdecode.results.records import Transcript

_BLANKS = (re.compile(r"|[<\[]pad[>\]]", re.IGNORECASE), re.compile("_"))  # In the order that it tries them.
_UNKNOWN_OFFSET = -10.0
_BEAM_WIDTH = 100
_BEAM_PRUNE_LOGP = -10.0
_TOKEN_MIN_LOGP = -5.0
_HOTWORD_WEIGHT = 10.0
_LEAST_PROBABILITY = 1e-15
_SUM_TOLERANCE = 1e-3
_KEPT_DECODERS = 8  # One for each set of beams that was lately asked for.

WordFrames = tuple[str, tuple[int, int]]  # With its first frame, and the one after its last.


class OutputBeam(NamedTuple):
    text: str
    last_lm_state: None
    text_frames: list[WordFrames]
    logit_score: float
    lm_score: float  # The whole score.


class Beams(Sequence[OutputBeam]):
    """Best first. The others are found only if they are asked for."""

    def __init__(self, transcript: Transcript, most: int) -> None:
        frames = [(word.word, (round(word.start), round(word.end))) for word in transcript.words]
        self._best = OutputBeam(transcript.text, None, frames, transcript.acoustic_score, transcript.score)
        self._transcript = transcript
        self._most = most

    @overload
    def __getitem__(self, place: int) -> OutputBeam: ...

    @overload
    def __getitem__(self, place: slice) -> list[OutputBeam]: ...

    def __getitem__(self, place: int | slice) -> OutputBeam | list[OutputBeam]:
        return self._best if place == 0 else self._all[place]

    def __len__(self) -> int:
        return len(self._all)

    @cached_property
    def _all(self) -> list[OutputBeam]:
        others = (beam for beam in self._from_graph() if beam.text != self._best.text)
        return [self._best, *itertools.islice(others, self._most - 1)]

    def _from_graph(self) -> Iterator[OutputBeam]:
        graph = self._transcript.graph
        frames = graph.times.round().astype(int).tolist()
        for path in distinct_paths(graph.arcs, graph.scores(), len(frames)):
            arcs = graph.arcs[["word", "source", "target"]].take(path).tolist()
            words = [(graph.words[word], (frames[start], frames[end])) for word, start, end in arcs if word != NO_WORD]
            sentence = graph.sentence(path)
            yield OutputBeam(sentence.text, None, words, sentence.acoustic_score, sentence.score)


class BeamSearchDecoderCTC:
    """Make one with `build_ctcdecoder`."""

    def __init__(self, labels: Sequence[str], lm: LanguageModel | None) -> None:
        self._labels = list(labels)
        self._lm = lm
        blanks = (column for blank in _BLANKS for column, label in enumerate(labels) if blank.fullmatch(label))
        self._blank = next(blanks, len(labels))
        self._weights: dict[str, float] = {}
        self._decoders: dict[tuple[float, ...], Decoder] = {}

    def reset_params(
        self,
        alpha: float | None = None,
        beta: float | None = None,
        unk_score_offset: float | None = None,
        lm_score_boundary: bool | None = None,
    ) -> None:
        if self._lm and lm_score_boundary is False:
            raise ArgumentError("lm_score_boundary must be True: the LM always scores the ends of a sentence")
        given = {"alpha": alpha, "beta": beta, "unk_score_offset": unk_score_offset}
        self._weights |= {name: value for name, value in given.items() if value is not None}
        self._decoders = {}
        self._decoder(_BEAM_WIDTH, _BEAM_PRUNE_LOGP, _TOKEN_MIN_LOGP)  # It checks them.

    def cleanup(self) -> None:
        """There is nothing to free by hand."""

    def decode_beams(
        self,
        logits: Any,
        beam_width: int = _BEAM_WIDTH,
        beam_prune_logp: float = _BEAM_PRUNE_LOGP,
        token_min_logp: float = _TOKEN_MIN_LOGP,
        prune_history: bool = False,
        hotwords: Iterable[str] | None = None,
        hotword_weight: float = _HOTWORD_WEIGHT,
        lm_start_state: None = None,
    ) -> Beams:
        """logits: (frame, token), or probabilities. prune_history has no effect: the word graph keeps rivals."""
        beams = (beam_width, beam_prune_logp, token_min_logp)
        return Beams(self._search(logits, beams, hotwords, hotword_weight, lm_start_state), beam_width)

    def decode(
        self,
        logits: Any,
        beam_width: int = _BEAM_WIDTH,
        beam_prune_logp: float = _BEAM_PRUNE_LOGP,
        token_min_logp: float = _TOKEN_MIN_LOGP,
        hotwords: Iterable[str] | None = None,
        hotword_weight: float = _HOTWORD_WEIGHT,
        lm_start_state: None = None,
    ) -> str:
        beams = (beam_width, beam_prune_logp, token_min_logp)
        return self._search(logits, beams, hotwords, hotword_weight, lm_start_state).text

    def decode_batch(self, pool: object, logits_list: Iterable[Any], *arguments: Any, **keywords: Any) -> list[str]:
        """The rest is as for `decode`. The pool is not used: sending it the scores takes longer than the search."""
        return [self.decode(logits, *arguments, **keywords) for logits in logits_list]

    def decode_beams_batch(
        self, pool: object, logits_list: Iterable[Any], *arguments: Any, **keywords: Any
    ) -> list[list[tuple[str, list[WordFrames], float, float]]]:
        """Like `decode_batch`, for `decode_beams`. These beams have no LM state."""
        found = (self.decode_beams(logits, *arguments, **keywords) for logits in logits_list)
        return [[(one.text, one.text_frames, one.logit_score, one.lm_score) for one in beams] for beams in found]

    def _search(
        self, logits: Any, beams: tuple[int, float, float], hotwords: Iterable[str] | None, weight: float, state: None
    ) -> Transcript:
        if state is not None:
            raise ArgumentError("lm_start_state must be None: every search begins a sentence")
        scores = np.asarray(logits)
        if scores.ndim != 2:
            raise ArgumentError(f"logits must have the shape (frame, token), got {scores.shape}")
        if scores.size and scores[0, 0] >= 0 and scores.min() >= 0 and abs(scores.sum(1) - 1).max() < _SUM_TOLERANCE:
            scores = np.log(scores.clip(min=_LEAST_PROBABILITY))
        boosted = {phrase: weight for phrase in hotwords or () if phrase.strip()}
        return self._decoder(*beams).decode(scores[None], hotwords=boosted)[0]

    def _decoder(self, beam_width: int, beam_prune_logp: float, token_min_logp: float) -> Decoder:
        key = (beam_width, beam_prune_logp, token_min_logp)
        if key not in self._decoders:
            settings: dict[str, Any] = {"max_hypotheses": beam_width, "token_beam": -token_min_logp}
            if beam_prune_logp != _BEAM_PRUNE_LOGP:  # Otherwise ours, which follows the weights.
                settings |= {"beam": -beam_prune_logp, "graph_beam": -beam_prune_logp}
            if self._lm:
                settings |= _our_weights(**self._weights)
            decoder = Decoder.ctc(self._labels, lm=self._lm, blank=self._blank, frame_seconds=1, **settings)
            self._decoders = dict(list(self._decoders.items())[1 - _KEPT_DECODERS :]) | {key: decoder}
        return self._decoders[key]


def _our_weights(alpha: float, beta: float, unk_score_offset: float) -> dict[str, float]:
    """We charge an unknown word by its letters, so only the offset's distance from its default carries over."""
    beyond_default = alpha * NATS_PER_LOG10 * (_UNKNOWN_OFFSET - unk_score_offset)
    unknown_cost = PLAIN_WEIGHTS["unknown_cost"] + beyond_default
    return {"lm_weight": alpha, "word_bonus": beta, "unknown_cost": max(unknown_cost, 0)}


def build_ctcdecoder(
    labels: Sequence[str],
    kenlm_model_path: PathLike | None = None,
    unigrams: Collection[str] | None = None,
    alpha: float = 0.5,
    beta: float = 1.5,
    unk_score_offset: float = _UNKNOWN_OFFSET,
    lm_score_boundary: bool = True,
) -> BeamSearchDecoderCTC:
    """Make a decoder as pyctcdecode does.

    kenlm_model_path: any file that `LanguageModel.load` reads.
    unigrams: not needed, since the LM's own words are always known.
    """
    decoder = BeamSearchDecoderCTC(labels, None if kenlm_model_path is None else LanguageModel.load(kenlm_model_path))
    decoder.reset_params(alpha, beta, unk_score_offset, lm_score_boundary)
    return decoder
