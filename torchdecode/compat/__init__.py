"""Replacements for torchaudio's and pyctcdecode's decoders: the same files, arguments and results, from our search."""

from torchdecode.compat.pyctcdecode import BeamSearchDecoderCTC, build_ctcdecoder
from torchdecode.compat.torchaudio.alignment import forced_align
from torchdecode.compat.torchaudio.decoder import CTCDecoder, CTCHypothesis
from torchdecode.compat.torchaudio.factory import ctc_decoder
from torchdecode.compat.torchaudio.prefix_search import CUCTCDecoder, CUCTCHypothesis, cuda_ctc_decoder
from torchdecode.compat.torchaudio.user_lm import CTCDecoderLM, CTCDecoderLMState

__all__ = [
    "BeamSearchDecoderCTC",
    "CTCDecoder",
    "CTCDecoderLM",
    "CTCDecoderLMState",
    "CTCHypothesis",
    "CUCTCDecoder",
    "CUCTCHypothesis",
    "build_ctcdecoder",
    "ctc_decoder",
    "cuda_ctc_decoder",
    "forced_align",
]
