"""The phones and the pronunciations that a model is trained with."""

from pathlib import Path
from typing import NamedTuple

from torchdecode.acoustic.hmm.graphemes import is_spoken_as_written, letters_of
from torchdecode.acoustic.hmm.topology import SILENCE
from torchdecode.acoustic.hmm.tying import MOST_PHONES
from torchdecode.base.errors import FileError
from torchdecode.base.script import fold, without_punctuation
from torchdecode.language.lexicon.entries import Lexicon, Pronunciation
from torchdecode.language.lexicon.files import read_own_lexicon
from torchdecode.language.lexicon.look_up import tokens_of
from torchdecode.results.files.transcripts import read_texts


class TrainingLexicon(NamedTuple):
    path: Path  # That it was made from.
    phones: tuple[str, ...]
    entries: Lexicon
    of_letters: bool = False

    @classmethod
    def read(cls, path: Path) -> "TrainingLexicon":
        phones, entries = read_own_lexicon(path, also=[SILENCE])
        if len(phones) > MOST_PHONES:
            raise FileError(path, f"it has {len(phones)} phones, and the limit is {MOST_PHONES}")
        return cls(path, tuple(phones), Lexicon.of(entries))

    @classmethod
    def from_spellings(cls, text: Path) -> "TrainingLexicon":
        """Let the letters of a file of transcripts be the phones."""
        tokens = {token for sentence in read_texts(text).values() for token in tokens_of(sentence)}
        words = sorted({fold(without_punctuation(token)) for token in tokens if is_spoken_as_written(token)})
        phones = sorted({SILENCE, *(letter for word in words for letter in letters_of(word))})
        if len(phones) > MOST_PHONES:
            raise FileError(text, f"it has {len(phones) - 1} letters, too many to be the phones; give a lexicon")
        entries = (Pronunciation(word, tuple(map(phones.index, letters_of(word)))) for word in words)
        return cls(text, tuple(phones), Lexicon.of(entries), of_letters=True)
