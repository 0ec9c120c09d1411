"""From a folder of recordings with their text, and a lexicon, to phones and batches of features and graphs."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchdecode.acoustic.features.front_end import FrontEnd
from torchdecode.acoustic.hmm.topology import SILENCE, Hmm, Position, Topology, is_spoken_as_written, letters_of
from torchdecode.acoustic.hmm.tying import DEPTH, MOST_PHONES, Tying, chain_transitions
from torchdecode.audio.read import load_audio
from torchdecode.audio.sources.source import Source
from torchdecode.base.errors import FileError, warn
from torchdecode.base.files.ids import text_id
from torchdecode.base.script import fold, without_punctuation
from torchdecode.base.storage.cache import digest
from torchdecode.language.lexicon.entries import Lexicon, Pronunciation
from torchdecode.language.lexicon.files import read_own_lexicon
from torchdecode.language.lexicon.look_up import pronounce, warn_of_words
from torchdecode.language.lexicon.pronouncer import Pronouncer, SpokenWord
from torchdecode.language.written.words import words_of
from torchdecode.results.files.transcripts import read_texts
from torchdecode.search.forced.hmm import SentenceGraph
from torchdecode.search.trellis.graphs import Graphs
from torchdecode.training.rounds import Batch
from torchdecode.training.tree import Untied

_BATCH_FRAMES = {"cpu": 4096, "cuda": 65_536}  # A CPU wants them in its cache, and a GPU wants work for all its cores.
_MOST_LISTED = 1000  # Names in one warning.
_SAMPLE_FRAMES = 100_000  # Enough for the flat start and for k-means.
_QUIET_SHARE = 0.1  # Of each recording: what silence starts from.

Track = Callable[[Iterable[Any], int, str], Iterable[Any]]  # Shows progress over some number of items.


def untracked(items: Iterable[Any], total: int, activity: str) -> Iterable[Any]:
    """The `Track` that shows nothing."""
    return items


class Recording(NamedTuple):
    source: Source
    words: list[SpokenWord]


def pair_up(sources: Sequence[Source], text: Path, pronouncer: Pronouncer) -> list[Recording]:
    """Return the recordings whose words can all be said, and list in warnings whatever does not fit."""
    texts = read_texts(text)
    by_id = {text_id(source.id): source for source in sources}
    if len(sources) == 1 and sources[0].refusal:
        raise sources[0].refusal
    sentences = {file: words_of(texts[name]) for name, file in by_id.items() if name in texts}
    tokens = sorted({token for sentence in sentences.values() for token in sentence})
    words = dict(zip(tokens, pronounce(tokens, pronouncer), strict=True))
    problems = {
        "recordings without text, which are left out": [name for name in by_id if name not in texts],
        "text without recordings": [name for name in texts if name not in by_id],
        "unknown words, pronounced by a guess": [token for token in tokens if words[token].guessed],
        "unknown words, whose recordings are left out": [token for token in tokens if not words[token].variants],
    }
    for problem, names in problems.items():
        if names:
            warn_of_words(f"{text}: {problem}", names, _MOST_LISTED)
    recordings = [Recording(file, [words[token] for token in sentence]) for file, sentence in sentences.items()]
    recordings = [one for one in recordings if all(word.variants for word in one.words)]
    if not any(one.words for one in recordings):
        raise FileError(text, f"it has no text that can be used for any of the {len(sources)} recordings")
    return recordings


def read_samples(source: Source, sample_rate: int) -> NDArray[np.float32] | None:
    try:
        return load_audio(source, None, sample_rate)
    except FileError as error:
        warn_of_skipping(source, error.cause)
        return None


def too_short(words: Sequence[SpokenWord]) -> str:
    return f"it cannot be aligned, being too short for its text of {len(words)} words"


def warn_of_skipping(source: Source, cause: str) -> None:
    warn(f"{source}: {cause}, so it is left out")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class UntiedTopology(Topology):
    """Gives each context that it is asked for states of its own, and transitions without weights."""

    contexts: dict[tuple[int, ...], int] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, phones: tuple[str, ...], depths: int = DEPTH) -> "UntiedTopology":
        halves = np.full((len(phones), depths), 0.5, np.float32)
        plain = Tying.monophones(len(phones), depths).topology(phones, halves)
        return cls(**vars(dataclasses.replace(plain, transitions=chain_transitions(0 * halves, 0 * halves))))

    def hmm(self, left: int, phone: int, right: int, position: Position) -> Hmm:
        if phone in self.fillers:
            left = self.silence
            right = self.silence
            position = Position.ALONE
        context = (position, phone, self.as_neighbour(left), self.as_neighbour(right))
        first = self.depth * self.contexts.setdefault(context, len(self.contexts))
        return Hmm(phone, tuple(range(first, first + self.depth)))

    def plain_hmm(self, phone: int) -> Hmm:
        return self.hmm(self.silence, phone, self.silence, Position.ALONE)

    def untied(self) -> Untied:
        position, phone, left, right = np.repeat(list(self.contexts), self.depth, axis=0).T
        return Untied(position, phone, left, right, np.arange(len(phone)) % self.depth)


class Prepared(NamedTuple):
    """One recording, at one speed."""

    source: Source
    key: str  # Of the samples and the pronunciations.
    graph: Graphs
    features: Tensor
    quiet: Tensor


class Corpus(NamedTuple):
    """Recordings of similar lengths share a batch."""

    batches: list[Batch]
    untied: Untied
    sample: Tensor  # (frame, feature), spread evenly over the corpus
    quiet: Tensor  # (frame, feature)

    @classmethod
    def of(cls, prepared: Sequence[Prepared], untied: Untied, device: torch.device) -> "Corpus":
        longest_first = sorted(prepared, key=lambda one: -len(one.features))
        return cls(
            batches=list(_batches(longest_first, _BATCH_FRAMES[device.type])),
            untied=untied,
            sample=_thinned([one.features for one in longest_first]),
            quiet=_thinned([one.quiet for one in longest_first]),
        )

    @property
    def frames(self) -> int:
        return sum(sum(batch.lengths) for batch in self.batches)


def prepare(
    recordings: Iterable[Recording],
    topology: UntiedTopology,
    front_end: FrontEnd,
    speeds: Sequence[float] = (1.0,),
    hop: int | None = None,
) -> Iterator[Prepared]:
    """Leave out, with a warning, the recordings that cannot be used. The first speed must be 1.

    hop: the samples to a frame, if that is not as in the front end.
    """
    rate = front_end.options.sample_rate
    for source, words in recordings:
        samples = read_samples(source, rate)
        if samples is None:
            continue
        copies = [_features(front_end, load_audio(samples, round(rate * speed), rate), hop) for speed in speeds]
        least_phones = sum(min(len(variant.sounds) for variant in word.variants) for word in words)
        least_frames = topology.depth * max(least_phones, 1)
        unchanged, _ = copies[0]
        if len(unchanged) < least_frames:
            warn_of_skipping(source, too_short(words))
            continue
        key = digest(samples.tobytes(), repr(words))
        graph = Graphs.pad([SentenceGraph(topology, words).graph])
        for features, quiet in copies:
            if len(features) >= least_frames:
                yield Prepared(source, key, graph, features, quiet)


def _features(front_end: FrontEnd, samples: NDArray[np.float32], hop: int | None) -> tuple[Tensor, Tensor]:
    """Return those of all frames, and of the quietest."""
    padded = torch.from_numpy(samples)[None].to(front_end.window.device)
    cepstra, frames = front_end.cepstra(padded, torch.tensor([len(samples)]))
    features = front_end.features(cepstra, frames)[0, : int(frames)]
    quietest = cepstra[0, : len(features), 0].argsort(stable=True)[: int(_QUIET_SHARE * len(features)) + 1]
    quiet = features[quietest]
    if hop:
        nearest = torch.arange(len(samples) // hop) * hop // front_end.options.hop
        features = features[nearest.clamp(max=len(features) - 1)]
    return features.cpu(), quiet.cpu()


def _batches(longest_first: list[Prepared], frames: int) -> Iterator[Batch]:
    """Each has about so many frames, with its padding."""
    first = 0
    while first < len(longest_first):
        size = max(frames // len(longest_first[first].features), 1)
        group = longest_first[first : first + size]
        features = [one.features for one in group]
        graphs = Graphs.join([one.graph for one in group])
        yield Batch(pad_sequence(features, batch_first=True), list(map(len, features)), graphs)
        first += size


def _thinned(features: list[Tensor]) -> Tensor:
    step = sum(map(len, features)) // _SAMPLE_FRAMES + 1
    return torch.cat([one[::step] for one in features])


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
        tokens = {token for sentence in read_texts(text).values() for token in words_of(sentence)}
        words = sorted({fold(without_punctuation(token)) for token in tokens if is_spoken_as_written(token)})
        phones = sorted({SILENCE, *(letter for word in words for letter in letters_of(word))})
        if len(phones) > MOST_PHONES:
            raise FileError(text, f"it has {len(phones) - 1} letters, too many to be the phones; give a lexicon")
        entries = (Pronunciation(word, tuple(map(phones.index, letters_of(word)))) for word in words)
        return cls(text, tuple(phones), Lexicon.of(entries), of_letters=True)
