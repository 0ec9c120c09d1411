"""What the two protocols share: a recognizer for each language, hotwords, and room for only so many requests."""

import dataclasses
import functools
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from torchdecode.acoustic.neural.parakeet.alphabets import language_code
from torchdecode.base.defaults import OWN_MODELS
from torchdecode.base.errors import collecting_warnings
from torchdecode.base.storage.first_run import unsteady_noise
from torchdecode.language.hotwords import Hotword, parse_hotwords
from torchdecode.recognition.config import Config
from torchdecode.recognition.decoder import decoder_for
from torchdecode.recognition.recognizer import Recognizer, load_parts
from torchdecode.serving.limits import LONGEST_HOTWORD, MOST_HOTWORDS, Limits, Refusal

log = logging.getLogger("torchdecode.serve")


class Service:
    def __init__(self, config: Config, limits: Limits) -> None:
        self.limits = limits
        self.name = Path(config.model).name if Path(config.model).exists() else str(config.model)
        self.requests = 0  # Only the event loop counts them.
        self._config = config
        self._hotwords = parse_hotwords(config.hotwords)
        self.recognizer = Recognizer(*load_parts(config), keeps_graphs=False)
        own = "en" if config.model in OWN_MODELS else config.language and language_code(config.language)
        self.language = own or None  # Of a request that names none, if that is known.
        self.languages = self.recognizer.model.languages or ((own,) if own else ())
        self._in_language = functools.cache(self._load_for)
        self._warm_up()

    @contextmanager
    def admitted(self) -> Iterator[None]:
        if self.requests >= self.limits.requests:
            raise Refusal(
                429, "rate_limit_exceeded", f"the server has {self.requests} requests already; try again soon"
            )
        self.requests += 1
        try:
            yield
        finally:
            self.requests -= 1

    def checked_language(self, given: str | None) -> str | None:
        """Return its code. A model whose language is not known takes any."""
        code = language_code(given) if given else self.language
        if code and self.languages and code not in self.languages:
            raise Refusal(
                400,
                "unsupported_language",
                f"{self.name} knows {', '.join(self.languages)}, and not {given!r:.40}",
                "language",
            )
        return code

    def recognizer_for(self, language: str | None) -> Recognizer:
        """The first call for a language may be slow."""
        has_a_choice = language != self.language and self.recognizer.model.languages
        return self._in_language(language) if language and has_a_choice else self.recognizer

    def checked_hotwords(self, phrases: Sequence[str]) -> tuple[Hotword, ...]:
        """Return the server's own and a request's, which are only ever phrases."""
        if len(phrases) > MOST_HOTWORDS or any(len(phrase) > LONGEST_HOTWORD for phrase in phrases):
            most = f"there may be at most {MOST_HOTWORDS} keywords, of at most {LONGEST_HOTWORD} characters each"
            raise Refusal(400, "too_many_keywords", most, "keywords")
        return (*self._hotwords, *(Hotword(phrase, role="keyword") for phrase in phrases if phrase.strip()))

    def _load_for(self, language: str) -> Recognizer:
        model = self.recognizer.model.in_language(language)
        decoder = decoder_for(model, dataclasses.replace(self._config, language=language))
        return Recognizer(model, decoder, keeps_graphs=False)

    def _warm_up(self) -> None:
        """No request should wait for the kernels to load, nor be blamed for the server's own hotwords."""
        rate = self.recognizer.model.sample_rate
        self.recognizer.transcribe(unsteady_noise(rate), sample_rate=rate, hotwords=self._hotwords)[0].as_dict()


@contextmanager
def warnings_logged() -> Iterator[None]:
    """Python would remember each text, so as to show it only once."""
    with collecting_warnings() as messages:
        try:
            yield
        finally:
            for message in messages:
                log.warning("warning: %s", message)
