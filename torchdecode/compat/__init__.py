"""A replacement for `torchaudio.models.decoder`: the same files, arguments and results, from our search."""

from torchdecode.compat.torchaudio.decoder import CTCDecoder, CTCHypothesis
from torchdecode.compat.torchaudio.factory import ctc_decoder
from torchdecode.compat.torchaudio.user_lm import CTCDecoderLM, CTCDecoderLMState

__all__ = ["CTCDecoder", "CTCDecoderLM", "CTCDecoderLMState", "CTCHypothesis", "ctc_decoder"]
