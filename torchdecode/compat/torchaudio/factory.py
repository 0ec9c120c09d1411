"""From torchaudio's arguments to a search."""

import functools
import math
import os
from collections.abc import Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.base.defaults import PathLike
from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.base.settings import LARGEST_WEIGHT
from torchdecode.base.storage.arrays import Arrays
from torchdecode.compat.torchaudio.decoder import CTCDecoder, Task
from torchdecode.compat.torchaudio.files import Dictionary, Spellings, read_spellings
from torchdecode.compat.torchaudio.networks import Alphabet, lexicon_arrays, lexicon_free_arrays
from torchdecode.compat.torchaudio.user_lm import UserLm
from torchdecode.language.lexicon.pronouncer import Pronouncer
from torchdecode.language.lm.model import LanguageModel
from torchdecode.language.lm.ngram import NATS_PER_LOG10, UNKNOWN, NGram
from torchdecode.search.options import BeamOptions
from torchdecode.search.space.load import cached_network
from torchdecode.search.space.space import SearchSpace


def ctc_decoder(
    lexicon: PathLike | None,
    tokens: PathLike | Sequence[str],
    lm: Any = None,
    lm_dict: PathLike | None = None,
    nbest: int = 1,
    beam_size: int = 50,
    beam_size_token: int | None = None,
    beam_threshold: float = 50,
    lm_weight: float = 2,
    word_score: float = 0,
    unk_score: float = -math.inf,
    sil_score: float = 0,
    log_add: bool = False,
    blank_token: str = "-",
    sil_token: str = "|",
    unk_word: str = UNKNOWN,
    *,
    engine: str = "compiled",
) -> CTCDecoder:
    """Make a decoder as torchaudio does. Every argument means what it means there.

    lm: a file that `LanguageModel.load` reads, a `CTCDecoderLM` of ours or torchaudio's, or None.
    lm_weight: for base-10 logs, so it is 2.3 times the weight that `Decoder.ctc` takes.
    engine: "compiled" or "reference".
    """
    arguments = dict(locals())
    _check(arguments)
    known = Dictionary.read(Path(tokens)) if isinstance(tokens, str | os.PathLike) else Dictionary(zip(tokens))
    alphabet = _find_alphabet(known, blank_token, sil_token)
    spellings = read_spellings(Path(lexicon), known) if lexicon else None
    words = _number_words(arguments, spellings, known)
    options = BeamOptions(
        lm_weight=lm_weight / NATS_PER_LOG10,
        word_bonus=word_score,
        unknown_cost=word_score - unk_score,
        beam=max(beam_threshold, 1e-30),
        word_beam=math.inf,
        max_hypotheses=beam_size,
        sum_alignments=bool(log_add),
        keep_sentences=nbest > 1,
    )
    space, arrays = _load_space(arguments, alphabet, spellings, words or known)
    task = Task(
        space=space.with_unigram_look_ahead(options.lm_weight),
        options=options,
        engine=engine,
        alphabet=alphabet,
        leaf_tokens=arrays["leaf_tokens"],
        has_lexicon=bool(lexicon),
        tokens_per_frame=min(beam_size_token or known.index_size(), known.index_size()),
        silence_score=sil_score,
        nbest=min(nbest, beam_size),
    )
    return CTCDecoder(task, known, words, functools.partial(ctc_decoder, **arguments))


def prefix_decoder(token_count: int, blank: int, beam_size: int, nbest: int) -> CTCDecoder:
    """Make one without a lexicon, an LM or a silence token, which sums over each sequence's alignments."""
    known = Dictionary([str(token)] for token in range(token_count))
    alphabet = Alphabet(tuple(known.entries), blank, silence=blank)
    space, arrays = _load_space({"lm": None, "unk_score": -math.inf}, alphabet, None, known)
    # A prefix is two hypotheses: with a blank after it, and without.
    options = BeamOptions(
        lm_weight=0, word_bonus=0, sum_alignments=True, beam=math.inf, word_beam=math.inf, max_hypotheses=2 * beam_size
    )
    task = Task(
        space=space,
        options=options,
        engine="compiled",
        alphabet=alphabet,
        leaf_tokens=arrays["leaf_tokens"],
        has_lexicon=False,
        tokens_per_frame=min(beam_size + 1, token_count),
        silence_score=0,
        nbest=min(nbest, beam_size),
    )
    return CTCDecoder(task, known, None, functools.partial(prefix_decoder, token_count, blank, beam_size, nbest))


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _check(given: dict[str, Any]) -> None:
    def require(name: str, condition: bool, expected: str) -> None:
        if not condition:
            raise ArgumentError(f"{name} must be {expected}, got {given[name]!r}")

    for name in ("nbest", "beam_size", *(["beam_size_token"] if given["beam_size_token"] else [])):
        require(name, isinstance(given[name], Integral) and given[name] >= 1, "a positive whole number")
    for name in ("lm_weight", "word_score", "sil_score", *(["unk_score"] if given["unk_score"] != -math.inf else [])):
        is_moderate = isinstance(given[name], Real) and abs(given[name]) <= LARGEST_WEIGHT / 2
        require(name, is_moderate, f"a number of at most {LARGEST_WEIGHT / 2:.0f} in size")
    for name in ("lm_weight", "beam_threshold"):
        require(name, isinstance(given[name], Real) and given[name] >= 0, "at least 0")
    for name in ("lexicon", "lm_dict"):
        require(name, given[name] is None or _is_path(given[name]), "a file or None")
    require("engine", given["engine"] in ("compiled", "reference"), "compiled or reference")
    if not given["lexicon"]:  # torchaudio passes over these in silence.
        require("word_score", given["word_score"] == 0, "0 without a lexicon, where there are no words")
        require("unk_score", given["unk_score"] == -math.inf, "-inf without a lexicon, where there are no words")


def _find_alphabet(tokens: Dictionary, blank_token: str, sil_token: str) -> Alphabet:
    for argument, name in (("blank_token", blank_token), ("sil_token", sil_token)):
        if name not in tokens.indices:
            shown = ", ".join(map(repr, tokens.entries[:6]))
            raise ArgumentError(
                f"{argument} {name!r} is not among the {tokens.index_size()} tokens, which begin {shown}"
            )
    if tokens.indices[blank_token] == tokens.indices[sil_token]:
        raise ArgumentError(f"blank_token and sil_token must differ, got {blank_token!r} and {sil_token!r}")
    return Alphabet(tuple(tokens.entries), tokens.indices[blank_token], tokens.indices[sil_token])


def _number_words(given: dict[str, Any], spellings: Spellings | None, tokens: Dictionary) -> Dictionary | None:
    """Return the numbers under which the LM is asked."""
    if given["lm_dict"] is not None:
        words = Dictionary.read(Path(given["lm_dict"]))
        if missing := [word for word, _ in spellings or () if word not in words.indices]:
            raise FileError(given["lm_dict"], f"it lacks {missing[0]!r}, which is in the lexicon")
        if not spellings and words.index_size() < tokens.index_size():
            raise FileError(given["lm_dict"], f"it has {words.index_size()} entries for {tokens.index_size()} tokens")
    elif not spellings:
        return None
    elif any(kind.__module__.startswith("flashlight.") for kind in type(given["lm"]).__mro__):
        # Such an LM expects flashlight's numbers, which follow the order of a C++ hash table.
        from flashlight.lib.text.dictionary import create_word_dict, load_words

        theirs = create_word_dict(load_words(os.fspath(given["lexicon"])))
        words = Dictionary([theirs.get_entry(index)] for index in range(theirs.index_size()))
    else:
        words = Dictionary([word] for word in dict.fromkeys([*(word for word, _ in spellings), UNKNOWN]))
    if spellings and given["unk_score"] > -math.inf and given["unk_word"] not in words.indices:
        raise ArgumentError(f"unk_word {given['unk_word']!r} is not in {given['lm_dict'] or given['lexicon']}")
    return words


def _load_space(
    given: dict[str, Any], alphabet: Alphabet, spellings: Spellings | None, words: Dictionary
) -> tuple[SearchSpace, Arrays]:
    model = LanguageModel.load(given["lm"]) if _is_path(given["lm"]) else given["lm"]
    outside: Any = None
    if isinstance(model, LanguageModel):
        ngram = model.ngram
        outside = model.outside
    elif model is None:
        ngram = NGram.of_unigrams([UNKNOWN], [0.0])
    else:
        outside = UserLm(model)
        ngram = outside.unigrams(words.entries)
    unknown_word = given["unk_word"] if given["unk_score"] > -math.inf else None

    def build() -> Arrays:
        if spellings:
            return lexicon_arrays(alphabet, ngram, shown, unknown_word)
        return lexicon_free_arrays(alphabet, ngram, words.entries)

    shown = [(words.entries[words.indices[word]], tokens) for word, tokens in spellings or ()]
    if isinstance(outside, UserLm):
        arrays = build()
    else:
        key = repr((alphabet, unknown_word, shown or words.entries))
        arrays = cached_network(key, Path(given["lexicon"]) if spellings else None, model, build)
    units = Tokens(names=alphabet.names, blank=alphabet.blank, separator=alphabet.silence)
    space = SearchSpace.from_arrays(
        Pronouncer(units, None), ngram, arrays, bars_repeats=not spellings, outside_lm=outside
    )
    return space, arrays
