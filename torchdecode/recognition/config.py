"""All that a user chooses, as one typed value. It holds nothing loaded, so it can be recorded and sent to a worker."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from torchdecode.base.defaults import DEFAULT, DEFAULT_FRAME_SECONDS, NO_LM, OWN_MODELS, PathLike, locate
from torchdecode.base.errors import ArgumentError
from torchdecode.base.storage import first_run

if TYPE_CHECKING:  # They would bring in torch, which a job that only hands out work never needs.
    import torch

    from torchdecode.acoustic.ctc.given import GivenTokens
    from torchdecode.language.grammar.files import GrammarSource
    from torchdecode.language.hotwords import Hotwords
    from torchdecode.language.lm.model import LanguageModel


def option(default: Any = None, *, is_file: bool = False, changes_results: bool = True) -> Any:
    """Declare a field. A job knows a file by its content, and resumes only if all that changes results is the same."""
    return field(default=default, metadata={"is_file": is_file, "changes_results": changes_results})


@dataclass(frozen=True, kw_only=True)
class ModelConfig:
    """The keywords that every `load` has."""

    model: PathLike = option(DEFAULT, is_file=True)
    encoder: PathLike | None = option(is_file=True, changes_results=False)  # A model checks its encoder's digest.
    language: str | None = None
    precision: str | None = None
    lexicon: PathLike | None = option(is_file=True)
    device: "str | torch.device" = option("cpu", changes_results=False)

    def model_keywords(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in dataclasses.fields(ModelConfig)}

    def defaults(self) -> dict[str, Any]:
        return {one.name: one.default for one in dataclasses.fields(self) if one.default is not dataclasses.MISSING}

    def given(self, *, changing_results: bool = False) -> dict[str, Any]:
        """Return the fields that are not at their defaults, with a search's settings among them."""
        fields = dataclasses.fields(self)
        chosen = [one for one in fields if one.metadata.get("changes_results", True)] if changing_results else fields
        values = {one.name: getattr(self, one.name) for one in chosen if getattr(self, one.name) != one.default}
        settings = values.pop("settings", {})
        return {**values, **settings}

    def files(self) -> dict[str, Path]:
        """Return the fields that name a file or a folder that is there."""
        named = {one.name: getattr(self, one.name) for one in dataclasses.fields(self) if one.metadata.get("is_file")}
        return {
            name: Path(value).absolute()
            for name, value in named.items()
            if isinstance(value, str | os.PathLike) and value not in (*OWN_MODELS, NO_LM) and os.path.exists(value)  # noqa: PTH110
        }

    def with_absolute_paths(self) -> Self:
        paths: dict[str, Any] = self.files()
        return dataclasses.replace(self, **paths)


@dataclass(frozen=True, kw_only=True)
class Config(ModelConfig):
    """The keywords of `Recognizer.load`, or with `tokens` those of `Decoder.ctc`."""

    lm: "PathLike | LanguageModel | None" = option(is_file=True)
    grammar: "GrammarSource | None" = option(is_file=True)
    adaptation: PathLike | None = option(is_file=True)
    coarse_model: PathLike | None = option(is_file=True)
    phones: bool = False
    tokens: "GivenTokens | None" = option(is_file=True)
    blank: str | int | None = None
    separator: str | int | None = None
    frame_seconds: float = DEFAULT_FRAME_SECONDS
    search: str | None = None
    preset: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    engine: str = "auto"
    batch_size: int | None = option(changes_results=False)
    hotwords: "Hotwords | None" = option(is_file=True)  # These two are for each call of `transcribe_each`.
    nbest: int = 1

    @classmethod
    def of(cls, keywords: Mapping[str, Any], **more: Any) -> Self:
        """Take the keywords that are no fields as the search's settings."""
        names = {one.name for one in dataclasses.fields(Config)} - {"settings"}
        settings = {name: value for name, value in keywords.items() if name not in names}
        return cls(**{name: keywords[name] for name in names & keywords.keys()}, settings=settings, **more)

    def __post_init__(self) -> None:
        if self.coarse_model is not None and self.search != "two-pass":
            raise ArgumentError(f"a coarse model is for the two-pass search, but the search is {self.search or 'beam'}")
        if self.phones and (self.lexicon is not None or self.grammar is not None):
            raise ArgumentError("phones are decoded without a lexicon or a grammar")
        if self.needs_gaussians and (self.encoder or self.language):
            raise ArgumentError(
                "an encoder or a language is for a neural model, which takes no adaptation and no coarse model"
            )
        if self.needs_gaussians and self.precision not in (None, "float32"):
            raise ArgumentError(f"Gaussians are in float32, so the precision cannot be {self.precision}")
        if self.tokens is None:
            self._refuse("{} goes with tokens; a model has its own", "frame_seconds", "blank", "separator")
        else:
            cause = "tokens are for scores without a model, so {} would have no effect"
            self._refuse(cause, "model", "encoder", "adaptation", "coarse_model", "device", "phones", "precision")

    @property
    def needs_gaussians(self) -> bool:
        return self.adaptation is not None or self.coarse_model is not None

    def begin_first_run(self, topology: str) -> None:
        """Have the kernels compiled aside, if a network may take long to build. It is quick, so call it early."""
        has_default_lm = self.lm is None and self.grammar is None and not self.phones and topology == "HMM"
        lm = DEFAULT if has_default_lm else getattr(self.lm, "path", self.lm)
        if isinstance(lm, str | os.PathLike):
            first_run.compile_aside(topology, self.search or "beam", locate(lm, "lm"))

    def _refuse(self, cause: str, *names: str) -> None:
        defaults = self.defaults()
        if given := [name for name in names if getattr(self, name) != defaults[name]]:
            raise ArgumentError(cause.format(given[0]))
