"""What the transducer's beam search gains over the greedy one, on the odd lines. Each recording is encoded once."""

import json
import random
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bench_corpus import STRAY_SENTENCES, rare_word_errors, table

from torchdecode import LanguageModel, Recognizer, Transcript, word_errors
from torchdecode.acoustic.load import load_model
from torchdecode.audio.sources.find import find_audio
from torchdecode.base.files.text import read_lines
from torchdecode.language.written.sayings import unpunctuated
from torchdecode.recognition.config import Config
from torchdecode.recognition.decoder import decoder_for
from torchdecode.results.files.transcripts import read_texts

UNSAID_HOTWORDS = 5000
SETS = ("voices", "other", "consultations")


def domain_lm(corpora: Path, out: Path) -> LanguageModel:
    return LanguageModel.build(corpora / "consultations-text.txt.gz", out / "domain.arpa", spoken=True)


class Checks:
    def __init__(self, model: str, corpora: Path) -> None:
        self._corpora = corpora
        self._model: Any = load_model(model)
        self._heard: dict[bytes, Any] = {}
        self._hear: Any = self._model.hear
        vars(self._model)["hear"] = self._hear_once
        lines = read_lines(corpora / "other-hotwords.jsonl")
        self._lists = {record["id"]: record["hotwords"] for record in (json.loads(line) for _, line in lines)}

    def run(self) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            self._errors(Path(scratch))
        self._rare_words()
        self._alternatives()
        self._commands()

    def _errors(self, out: Path) -> None:
        (out / "stray.txt").write_text(STRAY_SENTENCES)
        stray, domain = LanguageModel.build(out / "stray.txt", out / "stray.arpa"), domain_lm(self._corpora, out)
        said = {word for name in SETS for text in self._said(name).values() for word in unpunctuated(text.lower())}
        unsaid = sorted({word for own in self._lists.values() for word in own} - said)
        uses: dict[str, dict[str, Any]] = {
            "greedy": {"search": "greedy"},
            "beam": {"search": "beam"},
            f"{UNSAID_HOTWORDS:,} hotwords that are not said": {
                "hotwords": random.Random(0).sample(unsaid, UNSAID_HOTWORDS)
            },
            "an LM of stray sentences": {"lm": stray},
            "an LM of consultations": {"lm": domain},
            "the same at weight 1": {"lm": domain, "settings": {"lm_weight": 1, "word_bonus": 0}},
        }
        rows = []
        for label, use in uses.items():
            errors = [
                self._count(name, {key: one.text for key, one in self._transcribe(name, **use).items()})
                for name in SETS
            ]
            rows.append((label, *(own.wer for own in errors), sum(own.errors for own in errors)))
        table("WER with --english", ("", *SETS, "errors in all"), rows)

    def _rare_words(self) -> None:
        rows = []
        for label, lists in (("greedy", None), ("each recording's own hotwords", self._lists)):
            heard = {name: one.text for name, one in self._transcribe("other", lists=lists).items()}
            rows.append((label, *rare_word_errors(self._said("other"), heard, self._lists)))
        table("other", ("", "errors on rare words", "on the others"), rows)

    def _alternatives(self) -> None:
        said = self._said("other")
        counts = [
            [word_errors({name: said[name]}, {name: one.text}, english=True).errors for one in transcript.nbest]
            for name, transcript in self._transcribe("other", nbest=10).items()
        ]
        print(f"other: {sum(own[0] for own in counts)} errors in the first of ten, {sum(map(min, counts))} in the best")

    def _commands(self) -> None:
        """An order is right if it has each slot's words, and no word that only a slot can have beside them."""
        grammar = self._corpora / "commands" / "orders.gram"
        orders = read_texts(self._corpora / "commands" / "text")
        slots = {name: [slot.partition("=")[2] for slot in text.split(";")] for name, text in orders.items()}
        slot_words = {word for own in slots.values() for slot in own for word in slot.split()} - {"a"}

        def is_right(text: str, own: list[str]) -> bool:
            words = [word for word in text.split() if word in slot_words]
            return all(slot in text for slot in own) and len(words) == sum(
                one in slot_words for one in " ".join(own).split()
            )

        heard = self._transcribe("commands", step=1, grammar=grammar)
        right = [is_right(heard[name].text, own) for name, own in slots.items()]
        print(f"commands: {sum(right)} of {len(right)} right, and {sum(right[::2])} of the {len(right[::2])} odd lines")
        outside = self._transcribe("voices", grammar=grammar).values()
        print(f"voices: {sum(one.matched for one in outside)} of {len(outside)} match that grammar")

    def _said(self, name: str, step: int = 2) -> dict[str, str]:
        return dict(list(read_texts(self._corpora / name / "text").items())[::step])

    def _count(self, name: str, heard: Mapping[str, str]) -> Any:
        return word_errors(self._said(name), heard, english=True)

    def _transcribe(
        self, name: str, step: int = 2, lists: Any = None, hotwords: Any = None, nbest: int = 1, **config: Any
    ) -> dict[str, Transcript]:
        recognizer = Recognizer(self._model, decoder_for(self._model, Config(**config)), keeps_graphs=False)
        files = [file for file in find_audio(self._corpora / name) if file.stem in self._said(name, step)]
        if lists:
            return {file.stem: recognizer.transcribe(file, hotwords=lists[file.stem])[0] for file in files}
        return {str(one.id): one for one in recognizer.transcribe(files, hotwords=hotwords, nbest=nbest)}

    def _hear_once(self, recordings: Sequence[Any]) -> list[Any]:
        new = {key: one for one in recordings if (key := one.tobytes()) not in self._heard}
        self._heard |= zip(new, self._hear(list(new.values())) if new else (), strict=True)
        return [self._heard[one.tobytes()] for one in recordings]
