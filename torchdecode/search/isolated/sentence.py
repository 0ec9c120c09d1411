"""From the lists of a recording's words to a transcript."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchdecode.acoustic.profile import Profile
from torchdecode.results.lattice.arcs import ARC, LatticeArc, pause_arc
from torchdecode.results.lattice.word_graph import WordGraph, confidences, connect
from torchdecode.results.records import Candidate, Effort, IsolatedWord, Transcript
from torchdecode.results.sentence import Sentence
from torchdecode.search.isolated.listers import Listing
from torchdecode.search.isolated.vocabulary import Vocabulary

LEAST_LISTED = 20  # Pronunciations that go into the graph, for confidences and the LM to choose among.


class WordSpan(NamedTuple):
    """One word between pauses."""

    start: float
    end: float
    candidates: tuple[Candidate, ...]


@dataclass(frozen=True)
class _Details:
    words: tuple[IsolatedWord, ...]
    others: tuple[Sentence, ...]
    graph: WordGraph = field(compare=False)


def best_candidates(listing: Listing, vocabulary: Vocabulary, count: int) -> tuple[Candidate, ...]:
    """Return the words of the best pronunciations, each once and best first."""
    scores = listing.scores
    best = np.argpartition(-scores, count)[:count] if count < len(scores) else np.arange(len(scores))
    best = best[scores[best] > -np.inf]
    entries = [
        (-(score + vocabulary.word_scores.item(entry)), entry)
        for number, score in zip(listing.pronunciations[best].tolist(), scores[best].tolist(), strict=True)
        for entry in range(*vocabulary.first_word[number : number + 2])
    ]
    words: dict[str, float] = {}
    for cost, entry in sorted(entries):
        words.setdefault(vocabulary.words[entry], -cost)
    return tuple(Candidate(word=word, score=score) for word, score in words.items())


def transcript(
    spans: Sequence[WordSpan],
    duration: float,
    effort: Effort,
    nbest: int,
    rescore: Callable[[WordGraph], WordGraph] | None,
    profile: Profile,
) -> Transcript:
    found = [one for one in spans if one.candidates]
    graph = _side_by_side(found, duration)
    graph = rescore(graph) if rescore else graph
    best, *others = graph.nbest(nbest)
    timed = [(word, one.start, one.end) for word, one in zip(best.text.split(), found, strict=True)]
    fitted = profile.isolated_confidence if rescore else profile.isolated_confidence_without_lm
    calibration = fitted or profile.confidence
    calibration = calibration._replace(scale=calibration.scale * max(graph.lm_weight, 1))
    words = tuple(
        IsolatedWord(word=word, start=start, end=end, confidence=sure, candidates=one.candidates[:nbest])
        for (word, start, end), sure, one in zip(timed, confidences(graph, timed, calibration), found, strict=True)
    )
    details = _Details(words, tuple(others), graph)
    return Transcript(**vars(best), complete=len(found) == len(spans), stats=effort, duration=duration, details=details)


def _side_by_side(spans: Sequence[WordSpan], duration: float) -> WordGraph:
    """A pause, a word's candidates, a pause, and so on."""
    arcs = [pause_arc(2 * place) for place in range(len(spans) + 1)]
    words: list[str] = []
    for place, span in enumerate(spans):
        start = 2 * place + 1
        for candidate in span.candidates:
            arcs.append(LatticeArc(start, start + 1, word=len(words), acoustic=candidate.score))
            words.append(candidate.word)
    times = np.array([0, *(time for span in spans for time in (span.start, span.end)), duration])
    return connect(times, np.array(arcs, ARC), words, lm_weight=1.0)
