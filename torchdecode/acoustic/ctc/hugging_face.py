"""Hugging Face CTC models, by name or from a folder."""

import os
from typing import Any

import torch

from torchdecode.acoustic.ctc.model import CtcModel
from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.hub import is_hub_name, missing_weights, quiet_transformers
from torchdecode.base.defaults import PathLike, locate
from torchdecode.base.errors import FileError


def is_ctc_model(name: PathLike) -> bool:
    if is_hub_name(name):
        return True
    folder = locate(name, "model")
    return (folder / "config.json").is_file() and not (folder / "mdef").exists()


def read_ctc_model(given: PathLike) -> CtcModel:
    name = os.fspath(given)
    with quiet_transformers(name) as transformers:
        config = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
        if type(config) not in transformers.MODEL_FOR_CTC_MAPPING:
            raise FileError(name, f"a {config.model_type} model is not a CTC model")
        network, report = transformers.AutoModelForCTC.from_pretrained(
            name, trust_remote_code=False, use_safetensors=True, dtype=torch.float32, output_loading_info=True
        )
        extractor = transformers.AutoFeatureExtractor.from_pretrained(name, trust_remote_code=False)
        tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    if missing := missing_weights(report):
        raise FileError(name, f"not trained for CTC, or incomplete: it has no weights for {missing[0]}")
    return CtcModel(network, extractor, _tokens(config, tokenizer))


def _tokens(config: Any, tokenizer: Any) -> Tokens:
    known = {column: token for token, column in tokenizer.get_vocab().items()}
    names = [known.get(column, f"<unused {column}>") for column in range(config.vocab_size)]
    separator = str(getattr(tokenizer, "word_delimiter_token", None))
    blank = config.pad_token_id if tokenizer.pad_token_id is None else tokenizer.pad_token_id
    return Tokens.of(names, blank, separator if separator in names else None)
