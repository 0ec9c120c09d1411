"""The CTC decoders that the benchmarks compare, all set up for the same tokens and the same n-gram."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import ctc_beam_decoder
import pyctcdecode
from torch import Tensor
from torchaudio.models.decoder import ctc_decoder as torchaudio_decoder

import torchdecode
from torchdecode.acoustic.ctc.tokens import Tokens

OURS = "torchdecode"
OURS_WITH_BINARY = "torchdecode, KenLM binary"
TORCHAUDIO = "torchaudio, beam 10"
DROP_IN = "our ctc_decoder, beam 10"
CTC_BEAM, NARROW_CTC_BEAM = "ctc-beam-decoder", "ctc-beam-decoder, beam 10"
PEERS = (TORCHAUDIO, "pyctcdecode", CTC_BEAM, NARROW_CTC_BEAM)
NARROW = {"beam_size": 10, "beam_size_token": 8, "beam_threshold": 15}
WIDE = {"beam_size": 50, "beam_size_token": 10, "beam_threshold": 20}

Decode = Callable[[Tensor], str]  # From (1, frame, token) to text.
Spell = Callable[[str], Sequence[str]]  # From a word to the names of its tokens, or to none if it has no spelling.

logging.getLogger("pyctcdecode").setLevel(logging.ERROR)


class Entrant(NamedTuple):
    make: Callable[..., Decode]  # From weights, as keywords.
    start: Mapping[str, float] = {}  # The weights that tuning begins with,
    steps: Mapping[str, float] = {}  # and its first steps.
    weights_of: str | None = None  # Another entrant, whose tuned weights this one takes.


class Decoders:
    """All but the greedy one work out word or token times, unless their label says otherwise."""

    def __init__(self, tokens: Tokens, spell: Spell, arpa: Path, binary: Path, out: Path) -> None:
        """binary: the same n-gram as KenLM's probing tables, which the peers get."""
        self.tokens = tokens
        self._arpa = arpa
        self._binary = binary
        self._blank = tokens.names[tokens.blank]
        self._words = [word for word in torchdecode.LanguageModel.load(arpa).ngram.words if spell(word)]
        self._lexicon = out / "lexicon.txt"
        self._lexicon.write_text("".join(f"{word} {' '.join(spell(word))}\n" for word in self._words), encoding="utf-8")

    def entrants(self) -> dict[str, Entrant]:
        # torchaudio's LM scores are base-10 logs, so its weight is larger.
        torchaudio_start = {"lm_weight": 1.0, "word_score": 0.0, "sil_score": 0.0}
        torchaudio_steps = {"lm_weight": 0.4, "word_score": 1.0, "sil_score": 1.0}
        pyctcdecode_start = {"alpha": 0.5, "beta": 0.5, "unk_score_offset": -10.0}
        pyctcdecode_steps = {"alpha": 0.2, "beta": 1.0, "unk_score_offset": 4.0}
        entrants = {
            OURS: Entrant(self.timed),
            OURS_WITH_BINARY: Entrant(partial(self.timed, lm=self._binary), weights_of=OURS),
            "torchdecode, text only": Entrant(lambda: text_of(self.ours())),
            "torchdecode, summing": Entrant(partial(self.timed, sum_alignments=True)),
            "greedy": Entrant(self._greedy),
            TORCHAUDIO: Entrant(
                partial(self._like_torchaudio, torchaudio_decoder, **NARROW), torchaudio_start, torchaudio_steps
            ),
            "torchaudio, beam 50": Entrant(
                partial(self._like_torchaudio, torchaudio_decoder, **WIDE), weights_of=TORCHAUDIO
            ),
            DROP_IN: Entrant(partial(self._like_torchaudio, torchdecode.ctc_decoder, **NARROW), weights_of=TORCHAUDIO),
            CTC_BEAM: Entrant(partial(self._like_pyctcdecode, ctc_beam_decoder), pyctcdecode_start, pyctcdecode_steps),
            NARROW_CTC_BEAM: Entrant(
                partial(self._like_pyctcdecode, ctc_beam_decoder, beam_width=10), weights_of=CTC_BEAM
            ),
            "pyctcdecode": Entrant(partial(self._like_pyctcdecode, pyctcdecode), weights_of=CTC_BEAM),
        }
        if self.tokens.separator is None:  # torchaudio can do without one, but our stand-in for it cannot.
            del entrants[DROP_IN]
        return entrants

    def ours(self, **settings: Any) -> torchdecode.Decoder:
        return torchdecode.Decoder.ctc(self.tokens.names, blank=self._blank, **{"lm": self._arpa, **settings})

    def timed(self, **settings: Any) -> Decode:
        decoder = self.ours(**settings)
        return lambda scores: " ".join(word.word for word in decoder.decode(scores)[0].words)

    def _greedy(self) -> Decode:
        pieces = self.tokens.pieces
        texts = {token: " " * piece.space_before + piece.body.lower() for token, piece in pieces.items()}

        def decode(scores: Tensor) -> str:
            return "".join(texts.get(token, "") for token in scores[0].argmax(dim=1).unique_consecutive().tolist())

        return decode

    def _like_torchaudio(self, make: Any, **settings: float) -> Decode:
        names = list(self.tokens.names)
        silence = self._blank if self.tokens.separator is None else names[self.tokens.separator]
        decoder = make(
            str(self._lexicon), names, str(self._binary), blank_token=self._blank, sil_token=silence, **settings
        )
        return lambda scores: " ".join(decoder(scores)[0][0].words)

    def _like_pyctcdecode(self, package: Any, beam_width: int = 100, **weights: float) -> Decode:
        special = {self.tokens.blank: "", self.tokens.separator: " "}
        labels = [special.get(token, name.lower()) for token, name in enumerate(self.tokens.names)]
        decoder = package.build_ctcdecoder(labels, str(self._binary), self._words, **weights)

        def decode(scores: Tensor) -> str:
            # Its `decode` makes the same call, and drops the times.
            (text, *_), *_ = decoder.decode_beams(scores[0].numpy(), beam_width, prune_history=True)
            return str(text)

        return decode


def text_of(decoder: torchdecode.Decoder, hotwords: Iterable[str] | None = None) -> Decode:
    return lambda scores: decoder.decode(scores, hotwords=hotwords)[0].text
