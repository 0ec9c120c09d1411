"""CTC tokens and models as Python callers give them."""

import os
from collections.abc import Iterable, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

from torchdecode.acoustic.ctc.model import CtcModel
from torchdecode.acoustic.ctc.networks import UserNetwork
from torchdecode.acoustic.ctc.token_files import by_column, read_tokens
from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.base.defaults import PathLike
from torchdecode.base.errors import ArgumentError, FileError

GivenTokens = PathLike | Iterable[str] | Mapping[str, int]

_USUAL_RATE = 16000


def find_tokens(
    given: GivenTokens, blank: str | int | None, separator: str | int | None, language: str | None = None
) -> Tokens:
    if not isinstance(given, str | os.PathLike):
        return Tokens.of(by_column(given, language), blank, separator)
    try:
        return Tokens.of(read_tokens(Path(given), language), blank, separator)
    except ArgumentError as error:
        raise FileError(given, str(error)) from None


def given_model(
    model: Any,
    tokens: GivenTokens | None,
    sample_rate: int | None,
    blank: str | int | None,
    separator: str | int | None,
) -> CtcModel:
    """model: a module, a function, or one of torchaudio's pipeline bundles, which has its own tokens and rate."""
    if hasattr(model, "get_model") and hasattr(model, "get_labels"):
        if sample_rate not in (None, model.sample_rate):
            raise ArgumentError(f"this bundle hears {model.sample_rate} Hz, not {sample_rate}")
        sample_rate = int(model.sample_rate)
        tokens = model.get_labels() if tokens is None else tokens
        model = model.get_model()
    if not callable(model):
        raise ArgumentError(f"the model must be a module, a function or a torchaudio bundle, got {model!r}")
    if tokens is None:
        raise ArgumentError("a module or a function needs its tokens")
    if not (sample_rate is None or (isinstance(sample_rate, Integral) and sample_rate > 0)):
        raise ArgumentError(f"sample_rate must be a positive whole number, got {sample_rate!r}")
    return CtcModel(UserNetwork(model, sample_rate or _USUAL_RATE), find_tokens(tokens, blank, separator))
