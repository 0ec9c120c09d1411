"""Word error rates."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from torchdecode.base.defaults import PathLike
from torchdecode.base.errors import ArgumentError, warn
from torchdecode.base.script import fold_for
from torchdecode.scoring.counts import Step, WordErrors
from torchdecode.scoring.edits import align
from torchdecode.scoring.files import Side, of_texts, read_side, read_speakers
from torchdecode.scoring.pairing import Pair, paired
from torchdecode.scoring.units import Counting, chosen_forms

Texts = PathLike | Mapping[str, str]

_UNKNOWN_SPEAKER = "unknown"


def word_errors(
    reference: Texts,
    hypothesis: Texts,
    *,
    normalise: bool = False,
    characters: bool = False,
    english: bool = False,
    plain: bool = False,
    speakers: Texts | None = None,
) -> WordErrors:
    """Compare texts by recording id, ignoring letter case. Each side is a mapping, or a file in any format of `score`.

    normalise: ignore punctuation and tags such as [noise] too. Punctuation parts words, except an inner apostrophe.
    characters: count those in place of words, and ignore white space.
    english: normalise, drop fillers, and forgive numbers, abbreviations, contractions and British spellings.
    plain: each file is one recording's text, whatever it looks like.
    speakers: of each recording, for the result's `by_speaker`. An STM reference names its own.

    A recording without a hypothesis counts as all deleted, and one without a reference is left out. Both get a warning.
    """
    said, heard = _side(reference, "the reference", plain), _side(hypothesis, "the hypothesis", plain)
    counting = Counting(fold=_common_fold(said, heard), normalise=normalise, english=english, characters=characters)
    texts = (one.text for own in (said.if_plain or said).recordings.values() for one in own)
    if not any(any(slot) for text in texts for slot in counting.slots(text)):
        raise ArgumentError(f"{said.name} holds no words")
    pairs = list(paired(said, heard))
    names = dict.fromkeys(pair.recording for pair in pairs)
    known = {} if speakers is None or said.format == "stm" else _speakers_of(list(names), speakers)
    steps = _steps(pairs, counting, known, has_choices=said.format in ("stm", "trn"))
    return WordErrors.of(steps, recordings=len(names))


def _steps(pairs: list[Pair], counting: Counting, speakers: Mapping[str, str], *, has_choices: bool) -> Iterator[Step]:
    first_place = 0
    for recording, segments, heard in pairs:
        slots = [(slot, one.speaker) for one in segments for slot in counting.slots(one.text, has_choices=has_choices)]
        heard_slots = list(counting.slots(heard, has_choices=has_choices))
        said_forms, heard_forms = chosen_forms([slot for slot, _ in slots], heard_slots)
        owners = iter([number for number, form in enumerate(said_forms) for _ in form])
        owner = 0
        for edit in align(*([unit for form in forms for unit in form] for forms in (said_forms, heard_forms))):
            owner = next(owners) if edit[0] else owner
            speaker = slots[owner][1] if slots else segments[0].speaker
            yield Step(*edit, recording, speakers.get(recording, speaker), first_place + owner)
        first_place += len(slots)


def _side(given: Texts, role: str, is_plain: bool) -> Side:
    return of_texts(given, role) if isinstance(given, Mapping) else read_side(Path(given), is_plain=is_plain)


def _common_fold(*sides: Side) -> Callable[[str], str]:
    """Capitals write a sharp s as SS, so against a side of capitals it counts as that."""
    texts = ["".join(one.text for own in side.recordings.values() for one in own) for side in sides]
    fold = fold_for("".join(texts))
    return (lambda text: fold(text).casefold()) if any(map(str.isupper, texts)) else fold


def _speakers_of(recordings: list[str], given: Texts) -> dict[str, str]:
    listed = given if isinstance(given, Mapping) else read_speakers(Path(given))
    if missing := [name for name in recordings if not listed.get(name)]:
        warn(f"{len(missing)} of {len(recordings)} recordings have no speaker; the first is {missing[0]}")
    return {name: listed.get(name) or _UNKNOWN_SPEAKER for name in recordings}
