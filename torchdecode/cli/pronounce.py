"""torchdecode pronounce"""

from typing import Annotated

import typer

import torchdecode
from torchdecode.base.defaults import DEFAULT
from torchdecode.base.errors import ArgumentError
from torchdecode.cli import console
from torchdecode.cli.options import Hmm, Lexicon


def pronounce(
    words: Annotated[list[str], typer.Argument(metavar="WORD...")],
    *,
    model: Hmm = DEFAULT,
    lexicon: Lexicon = None,
    guess: Annotated[bool, typer.Option("--guess", help="Guess the words that the lexicon has, too.")] = False,
) -> None:
    """Print how words are said, as lines for a lexicon. Words that the lexicon lacks are guessed."""
    found = torchdecode.pronounce(words, model=model, lexicon=lexicon, guess=guess)
    for one in found:
        if not one.phones:
            console.report(ArgumentError(f"{one.word!r} cannot be guessed: only English letters can"))
        for number, phones in enumerate(one.phones, 1):
            word = one.word if number == 1 else f"{one.word}({number})"
            print(f"{word} {phones}  # guessed" if one.guessed else f"{word} {phones}")
    raise typer.Exit(not all(one.phones for one in found))
