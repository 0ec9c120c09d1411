"""What searches, streams, jobs and training return. Scores are natural logs, and higher is better."""

from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any, Protocol

from torchdecode.base.errors import FileError
from torchdecode.results.sentence import Sentence

if TYPE_CHECKING:  # It would bring in Numba, which `torchdecode --help` should not wait for.
    from torchdecode.results.lattice.word_graph import WordGraph


def _as_dict(record: Any) -> dict[str, Any]:
    """With lists for tuples, as JSON has, and with a channel only where there is one."""

    def as_json(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        return {key: [*one] if type(one) is tuple else one for key, one in pairs if (key, one) != ("channel", None)}

    return asdict(record, dict_factory=as_json)


class _Record:
    def as_dict(self) -> dict[str, Any]:
        """Return what `--format jsonl` writes."""
        return _as_dict(self)


@dataclass(frozen=True, kw_only=True)
class _TimedWord:
    word: str
    start: float
    end: float


@dataclass(frozen=True, kw_only=True)
class Word(_TimedWord):
    """One recognised word, from `start` up to `end`, in seconds."""

    confidence: float  # The chance that it is right.
    channel: int | None = None  # From 0, if each was heard apart.


@dataclass(frozen=True, kw_only=True)
class Candidate:
    word: str
    score: float  # Acoustic, with its pronunciation's probability.


@dataclass(frozen=True, kw_only=True)
class IsolatedWord(Word):
    candidates: tuple[Candidate, ...]  # Best first, whatever an LM made of them.


@dataclass(frozen=True, kw_only=True)
class Effort:
    """The work that a search did. Counts per frame are means over what survived pruning in the frames searched."""

    frames: int
    skipped_frames: int = 0  # Those of a CTC model that were surely blank.
    search_seconds: float  # Without the acoustic model's. The tensor engine shares out its batch's time by frames.
    states_per_frame: float = 0.0  # Hypotheses: pairs of an LM history and a network node.
    nodes_per_frame: float = 0.0  # Distinct network nodes among them, in every eighth frame.
    histories_per_frame: float = 0.0  # Distinct LM histories among them, likewise.
    word_ends_per_frame: float = 0.0
    capped_frames: int  # Frames in which a limit on work, such as `max_hypotheses`, pruned more than the beam did.
    overflow_frames: int = 0  # Always 0, since buffers grow. Programs may still read it.
    paths_extended: int = 0  # By the envelope search, the second pass or the syllabic search.


class Details(Protocol):
    """The parts of a transcript that are worked out on first use."""

    @property
    def words(self) -> tuple[Word, ...]: ...

    @property
    def others(self) -> tuple[Sentence, ...]: ...

    @property
    def graph(self) -> "WordGraph": ...


@dataclass(frozen=True, kw_only=True)
class Transcript(Sentence):
    """The best word sequence for one recording."""

    complete: bool  # False if no path reached the end of a sentence, so that this is the best partial one.
    matched: bool = True  # False if the speech lies outside the grammar. There are then no words.
    stats: Effort
    id: str | None = None  # The stem of the file, or a manifest's id.
    duration: float = 0.0  # Of the recording, or of the stream so far, in seconds.
    channel: int | None = field(default=None, compare=False)  # If only one was heard.
    details: Details = field(repr=False)

    @property
    def words(self) -> tuple[Word, ...]:
        return self.details.words

    @property
    def nbest(self) -> tuple[Sentence, ...]:
        """This sentence and the next best, up to the number that was asked for. Their words differ."""
        return Sentence(**{one.name: getattr(self, one.name) for one in fields(Sentence)}), *self.details.others

    @property
    def graph(self) -> "WordGraph":
        return self.details.graph

    def as_dict(self) -> dict[str, Any]:
        """Return what `--format jsonl` writes."""
        return {
            "id": self.id,
            **({} if self.channel is None else {"channel": self.channel}),
            "text": self.text,
            "duration": round(self.duration, 6),
            "score": round(self.score, 3),
            "acoustic_score": round(self.acoustic_score, 3),
            "lm_score": round(self.lm_score, 3),
            "penalty_score": round(self.penalty_score, 3),
            "complete": self.complete,
            "matched": self.matched,
            "tags": list(self.tags),
            "slots": self.slots,
            "words": [_as_dict(word) for word in self.words],
            "nbest": [
                {"text": one.text, "score": round(one.score, 3), "tags": list(one.tags)}
                | ({"slots": one.slots} if one.slots else {})
                for one in self.nbest
            ],
            "stats": {name: round(value, 6) for name, value in asdict(self.stats).items()},
        }


@dataclass(frozen=True, kw_only=True)
class Update:
    """Where a stream stands."""

    ended: tuple[Transcript, ...]  # The utterances that have ended since the last update, on the stream's clock.
    stable: str  # The current utterance's first words, which will not change.
    guess: str  # Its other words so far.
    hits: tuple["Hit", ...] = ()  # The wake phrases since the last update, if the stream waits for those.


@dataclass(frozen=True, kw_only=True)
class JobSummary:
    recordings: int
    finished: int  # In this run.
    resumed: int  # Finished by an earlier one.
    failures: dict[str, FileError]  # By id.
    audio_seconds: float  # Of those finished in this run.
    seconds: float
    passed_over: int = 0  # Files in the folders that are not recordings.


@dataclass(frozen=True, kw_only=True, slots=True)
class Phone:
    phone: str
    start: float
    end: float


@dataclass(frozen=True, kw_only=True)
class AlignedWord(_TimedWord):
    """A word as it was typed, with its punctuation."""

    phones: tuple[Phone, ...]
    known: bool  # False if the lexicon lacks it, so that its phones are a guess.
    spoken: bool = True  # False if nobody said it. It then has no phones, and `start` equals `end`.
    confidence: float = 1.0  # The chance that it was said there.


@dataclass(frozen=True, kw_only=True)
class Span:
    start: float
    end: float


@dataclass(frozen=True, kw_only=True)
class Alignment(_Record):
    """The times of a known text's words in one recording."""

    id: str | None  # The stem of the audio file, if there was one.
    text: str
    words: tuple[AlignedWord, ...]
    duration: float
    unwritten: tuple[Span, ...] = ()  # Speech that has no text.
    channel: int | None = field(default=None, compare=False)  # If only one was heard.


@dataclass(frozen=True, kw_only=True)
class Hit(_Record):
    """One place where a keyword was heard."""

    keyword: str  # As it was typed.
    start: float
    end: float
    confidence: float  # The chance that it was said there.


@dataclass(frozen=True, kw_only=True)
class Spotted(_Record):
    """The hits in one recording, in order of time."""

    id: str | None
    hits: tuple[Hit, ...]
    duration: float


@dataclass(frozen=True, kw_only=True)
class Pronounced:
    word: str
    phones: tuple[str, ...]  # Each way to say it, with spaces between its phones. Empty if it cannot be guessed.
    guessed: bool


@dataclass(frozen=True)
class Round:
    """One round of training, and the model that it began with."""

    number: int
    total: int
    stage: str
    states: int
    gaussians: int  # 0 with an encoder.
    log_likelihood: float  # For each frame. For a head, the log posterior of the aligned state.
