"""What is only another way to write the same English."""

import functools
import re
import unicodedata

from torchdecode.language.choices import some_choices
from torchdecode.language.written.readings import readings
from torchdecode.language.written.sayings import Saying, unpunctuated

_FILLERS = frozenset(["erm", "hm", "hmm", "mhm", "mm", "mmm", "uh", "uhm", "um", "umm"])
_MOST_FORMS = 16
_WHOLE_WORDS = {
    "ain't": "ain't",
    "can't": "can not",
    "cannot": "can not",
    "gonna": "going to",
    "gotta": "got to",
    "let's": "let us",
    "shan't": "shall not",
    "wanna": "want to",
    "won't": "will not",
}
_ENDINGS = {"n't": ["not"], "'re": ["are"], "'ll": ["will"], "'ve": ["have"], "'m": ["am"], "'d": ["would", "had"]}
_PRONOUNS = frozenset(["he", "here", "how", "it", "she", "that", "there", "what", "when", "where", "who"])
# From British spellings to American ones. A wrong guess is harmless, since it counts only if the other side has it.
_SPELLINGS = {
    r"(?<=\w{3})our|(?<=^od)our": "or",
    r"(?<=\w{4})is(?=e[dsr]?$|ing|ation)": "iz",
    r"(?<=\w{3})ys(?=e[dsr]?$|ing)": "yz",
    r"(?<=\w\w[tb])re(?=s?$)": "er",
    r"(?<=\w{3}e)ll(?=ed|ing|er|or|ous)": "l",
    r"(?<=\w{3})ence(?=s?$)": "ense",
    r"(?<=\w{3})ogue(?=s?$)": "og",
    r"[ao]e(?=[adms]\w|a$)": "e",
    r"^grey": "gray",
    r"^practise": "practice",
    r"^programme(?=s?$)": "program",
    r"^tyre": "tire",
}


def forms_of(word: str, before: str, after: str) -> tuple[Saying, ...]:
    """Return the plain words that a written one may count as. The first serves if the other side has none of them."""
    return _forms(*readings(word, before, after) or [word])


@functools.lru_cache(1 << 16)
def _forms(*texts: str) -> tuple[Saying, ...]:
    choices = (some_choices(list(map(_spellings, _plain(text))), _MOST_FORMS) for text in texts)
    forms = dict.fromkeys(tuple(" ".join(choice).split()) for own in choices for choice in own)
    return tuple(forms) or ((),)


def _plain(text: str) -> Saying:
    letters = unicodedata.normalize("NFKD", text.casefold())
    words = unpunctuated("".join(letter for letter in letters if not unicodedata.combining(letter)))
    return tuple(word for word in words if any(map(str.isalnum, word)))


@functools.lru_cache(1 << 16)
def _spellings(word: str) -> list[str]:
    if word in _FILLERS or word in _WHOLE_WORDS:
        return [_WHOLE_WORDS.get(word, "")]
    if (stem := word.removesuffix("'s")) != word:
        verbs = [f"{stem} is", f"{stem} has"]
        return verbs if stem in _PRONOUNS else [word, *verbs]
    for ending, meanings in _ENDINGS.items():
        if word.endswith(ending):
            return [f"{word.removesuffix(ending)} {meaning}" for meaning in meanings]
    return list(dict.fromkeys([word, *(re.sub(british, american, word) for british, american in _SPELLINGS.items())]))
