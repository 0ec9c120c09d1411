"""A replacement for `torchaudio.models.decoder`: the same files, arguments and results, from our search."""

from torchdecode.compat.decoder import CTCDecoder, CTCHypothesis
from torchdecode.compat.factory import ctc_decoder
from torchdecode.compat.user_lm import CTCDecoderLM, CTCDecoderLMState

__all__ = ["CTCDecoder", "CTCDecoderLM", "CTCDecoderLMState", "CTCHypothesis", "ctc_decoder"]
