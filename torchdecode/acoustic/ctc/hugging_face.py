"""Hugging Face CTC models, by name or from a folder."""

import dataclasses
import os
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import torch

from torchdecode.acoustic.ctc.model import CtcModel
from torchdecode.acoustic.ctc.networks import TransformersNetwork
from torchdecode.acoustic.ctc.profile import CTC_PROFILE
from torchdecode.acoustic.ctc.token_files import choose_language
from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.hub import (
    EXTRACTOR_FILES,
    fetch,
    fetch_any,
    fetch_folder,
    fetch_optional,
    fetch_weights,
    is_hub_name,
    missing_weights,
    quiet_transformers,
    read_json,
)
from torchdecode.acoustic.profile import OwnLm, Profile
from torchdecode.base.defaults import PathLike, locate
from torchdecode.base.errors import ArgumentError, FileError

_VOCABULARY_FILES = ("vocab.json", "tokenizer.json", "tokenizer.model", "spiece.model")
_TOKENIZER_EXTRAS = ("tokenizer_config.json", "special_tokens_map.json", "added_tokens.json")
# As pyctcdecode saves an LM beside a model.
_LM_FOLDER = "language_model"
_LM_WEIGHTS = "attrs.json"
_LM_WORDS = "unigrams.txt"
_OUR_WEIGHTS = {"alpha": "lm_weight", "beta": "word_bonus"}


def is_hugging_face_model(name: PathLike) -> bool:
    if is_hub_name(name):
        return True
    folder = locate(name, "model")
    return (folder / "config.json").is_file() and not (folder / "mdef").exists()


def read_ctc_model(given: PathLike, language: str | None = None) -> CtcModel:
    """language: for a model such as MMS, which has a vocabulary and an adapter for each."""
    name = os.fspath(given)
    with quiet_transformers(name) as transformers:
        # It gets only a folder, since with a name it would ask the hub even for what is cached.
        config = transformers.AutoConfig.from_pretrained(fetch(given, "config.json").parent, trust_remote_code=False)
        if type(config) not in transformers.MODEL_FOR_CTC_MAPPING:
            raise FileError(name, f"a {config.model_type} model is not a CTC model")
        fetch_weights(given)
        fetch_any(given, EXTRACTOR_FILES)
        folder = fetch_any(given, _VOCABULARY_FILES, _TOKENIZER_EXTRAS).parent
        language = _checked_language(name, folder, language)
        chosen = {"target_lang": language} if language else {}
        tokenizer = transformers.AutoTokenizer.from_pretrained(folder, trust_remote_code=False, **chosen)
        extractor = transformers.AutoFeatureExtractor.from_pretrained(folder, trust_remote_code=False)
        network, report = transformers.AutoModelForCTC.from_pretrained(
            folder, trust_remote_code=False, use_safetensors=True, dtype=torch.float32, output_loading_info=True
        )
        if language and getattr(config, "adapter_attn_dim", None):
            fetch(given, f"adapter.{language}.safetensors")
            network.load_adapter(language, use_safetensors=True)
    if missing := missing_weights(report):
        raise FileError(name, f"not trained for CTC, or incomplete: it has no weights for {missing[0]}")
    profile = with_own_lm(CTC_PROFILE, given)
    return CtcModel(TransformersNetwork(network, extractor), _tokens(network.config, tokenizer), profile)


def _checked_language(name: str, folder: Path, given: str | None) -> str | None:
    """Return the one to load, if there are several: by default, the one that the tokenizer was saved with."""
    path = fetch_optional(folder, "vocab.json")
    vocabularies = read_json(path) if path else {}
    if not (vocabularies and all(isinstance(own, dict) for own in vocabularies.values())):
        if given is not None:
            raise FileError(name, f"it has only one vocabulary, so the language {given!r} cannot be chosen")
        return None
    path = fetch_optional(folder, "tokenizer_config.json")
    saved = read_json(path).get("target_lang") if path else None
    try:
        return choose_language(list(vocabularies), given or saved)
    except ArgumentError as error:
        raise FileError(name, str(error)) from None


def _tokens(config: Any, tokenizer: Any) -> Tokens:
    """The blank is the one that it names, or else the token that its tokenizer drops, or else its padding."""
    known = {column: token for token, column in tokenizer.get_vocab().items()}
    names = [known.get(column, f"<unused {column}>") for column in range(config.vocab_size)]
    separator = str(getattr(tokenizer, "word_delimiter_token", None))
    blanks = (getattr(config, "blank_token_id", None), tokenizer.pad_token_id, config.pad_token_id)
    blank = next((column for column in blanks if column is not None and column < len(names)), None)
    tokens = Tokens.of(names, blank, separator if separator in names and names.index(separator) != blank else None)
    steering = {getattr(tokenizer, f"{role}_token_id", None) for role in ("bos", "eos", "cls", "sep", "mask", "pad")}
    silent = frozenset(column for column in steering if column is not None)
    return dataclasses.replace(tokens, silent=silent, lowers=bool(getattr(tokenizer, "do_lower_case", False)))


def with_own_lm(profile: Profile, name: PathLike) -> Profile:
    return dataclasses.replace(profile, own_lm=partial(_own_lm, name))


def _own_lm(name: PathLike) -> OwnLm | None:
    weights_path = fetch_optional(name, f"{_LM_FOLDER}/{_LM_WEIGHTS}")
    folder = weights_path.parent if weights_path else Path(name, _LM_FOLDER)
    if not folder.is_dir():
        return None
    if is_hub_name(name) and not _lm_files(folder):
        fetch_folder(name, _LM_FOLDER)
    files = _lm_files(folder)
    models = [path for path in files if path.suffix in (".bin", ".binary")] or files  # Some keep the ARPA file too.
    if len(models) != 1:
        raise FileError(folder, f"it should hold one LM, and has {len(models)}; name one with --lm, or --lm none")
    stored = read_json(weights_path) if weights_path else {}
    weights = {ours: stored[theirs] for theirs, ours in _OUR_WEIGHTS.items() if theirs in stored}
    if not all(isinstance(weight, Real) for weight in weights.values()):
        raise FileError(folder / _LM_WEIGHTS, "alpha and beta must be numbers")
    return OwnLm(models[0], weights)


def _lm_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("[!.]*") if path.name not in (_LM_WEIGHTS, _LM_WORDS))
