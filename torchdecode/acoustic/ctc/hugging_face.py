"""Hugging Face CTC models, by name or from a folder. Only safetensors weights are read, and no code is run."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from torchdecode.acoustic.ctc.model import CtcModel
from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.base.defaults import PathLike, locate
from torchdecode.base.errors import FileError

_UNUSED_IN_INFERENCE = ("masked_spec_embed",)
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)


def is_ctc_model(name: PathLike) -> bool:
    """Whether it is a Hugging Face folder, or `owner/model` where `owner` is no folder here."""
    if isinstance(name, str) and _HUB_NAME.fullmatch(name) and not Path(name).parent.exists():
        return True
    folder = locate(name, "model")
    return (folder / "config.json").is_file() and not (folder / "mdef").exists()


def read_ctc_model(given: PathLike) -> CtcModel:
    name = os.fspath(given)
    try:
        import transformers
    except ImportError:
        raise FileError(name, "a Hugging Face model needs transformers: install torchdecode[neural]") from None
    try:
        with _quiet(transformers.logging):
            config = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
            if type(config) not in transformers.MODEL_FOR_CTC_MAPPING:
                raise FileError(name, f"a {config.model_type} model is not a CTC model")
            network, report = transformers.AutoModelForCTC.from_pretrained(
                name, trust_remote_code=False, use_safetensors=True, dtype=torch.float32, output_loading_info=True
            )
            extractor = transformers.AutoFeatureExtractor.from_pretrained(name, trust_remote_code=False)
            tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    except FileError:
        raise
    except Exception as error:  # The hub, the tokenizers and safetensors each have their own.
        raise FileError(name, "cannot load the model: " + " ".join(str(error).split("\n\n")[0].split())) from None
    if missing := sorted(key for key in report["missing_keys"] if not key.endswith(_UNUSED_IN_INFERENCE)):
        raise FileError(name, f"not trained for CTC, or incomplete: it has no weights for {missing[0]}")
    return CtcModel(network, extractor, _tokens(config, tokenizer))


def _tokens(config: Any, tokenizer: Any) -> Tokens:
    known = {column: token for token, column in tokenizer.get_vocab().items()}
    names = [known.get(column, f"<unused {column}>") for column in range(config.vocab_size)]
    separator = str(getattr(tokenizer, "word_delimiter_token", None))
    blank = config.pad_token_id if tokenizer.pad_token_id is None else tokenizer.pad_token_id
    return Tokens.of(names, blank, separator if separator in names else None)


@contextmanager
def _quiet(logging: Any) -> Iterator[None]:
    """Hide the report on weights, which is checked here, and the progress bars."""
    verbosity = logging.get_verbosity()
    had_bars = logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if had_bars:
            logging.enable_progress_bar()
