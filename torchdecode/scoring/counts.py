"""The errors of a comparison: in all, by recording and by speaker, and against those of another hypothesis."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

_RESAMPLES = 10_000
_LEAST_RECORDINGS = 30  # With fewer, the bootstrap draws blocks of their words.
_BLOCK_WORDS = 30
_MOST_BLOCKS = 5000  # More are merged, which keeps the interval and bounds the time.


class Step(NamedTuple):
    """One of an alignment. An insertion belongs to the word before it."""

    said: str  # Empty for an insertion,
    heard: str  # and for a deletion.
    recording: str
    speaker: str | None
    place: int  # Among all the reference's written words, whatever the hypothesis.


class Difference(NamedTuple):
    """Another hypothesis's WER less this one's, and its 95% interval, in points."""

    wer: float
    low: float
    high: float
    chance_of_fewer: float  # The share of the resamples in which the other has fewer errors.
    drawn: str  # What the bootstrap resampled: "recordings" or "blocks".


@dataclass(frozen=True, kw_only=True)
class WordErrors:
    recordings: int
    words: int  # In the reference.
    substitutions: int
    deletions: int
    insertions: int
    steps: tuple[Step, ...] = field(default=(), repr=False, compare=False)

    @classmethod
    def of(cls, steps: Iterable[Step], recordings: int | None = None) -> "WordErrors":
        steps = tuple(steps)
        wrong = [step for step in steps if step.said != step.heard]
        deletions, insertions = sum(not step.heard for step in wrong), sum(not step.said for step in wrong)
        return cls(
            recordings=len({step.recording for step in steps}) if recordings is None else recordings,
            words=len(steps) - insertions,
            substitutions=len(wrong) - deletions - insertions,
            deletions=deletions,
            insertions=insertions,
            steps=steps,
        )

    @property
    def errors(self) -> int:
        return self.substitutions + self.deletions + self.insertions

    @property
    def wer(self) -> float:
        """In per cent. Where nothing was said, each insertion counts as a whole word's error."""
        return 100 * self.errors / max(self.words, 1)

    def by_recording(self) -> dict[str, "WordErrors"]:
        """The highest WER comes first."""
        return self._grouped(lambda step: step.recording)

    def by_speaker(self) -> dict[str, "WordErrors"]:
        return self._grouped(lambda step: step.speaker)

    def confusions(self) -> list[tuple[tuple[str, str], int]]:
        """Return what was said and what was heard in its place, with how often, the commonest first."""
        return Counter((step.said, step.heard) for step in self.steps if step.said != step.heard).most_common()

    def difference(self, other: "WordErrors") -> Difference:
        """Compare with another hypothesis for the same reference, by the paired bootstrap of Bisani and Ney (2004)."""
        by_recording = self.recordings >= _LEAST_RECORDINGS
        counts: dict[object, list[int]] = defaultdict(lambda: [0] * 4)  # Each side's errors and words.
        for column, steps in ((0, self.steps), (2, other.steps)):
            for step in steps:
                own = counts[step.recording if by_recording else step.place // _BLOCK_WORDS]
                own[column] += step.said != step.heard
                own[column + 1] += bool(step.said)
        blocks = np.array(list(counts.values()))
        blocks = np.add.reduceat(blocks, np.arange(0, len(blocks), -(-len(blocks) // _MOST_BLOCKS)))
        random = np.random.default_rng(0)
        sums = np.array([blocks[random.integers(len(blocks), size=len(blocks))].sum(axis=0) for _ in range(_RESAMPLES)])
        first, second = (100 * sums[:, ::2] / sums[:, 1::2].clip(min=1)).T
        low, high = np.percentile(second - first, [2.5, 97.5]).tolist()
        drawn = "recordings" if by_recording else "blocks"
        return Difference(other.wer - self.wer, low, high, float(np.mean(second < first)), drawn)

    def as_dict(self) -> dict[str, Any]:
        """Return what `score --format json` writes. A word that is missing from a pair is null."""

        def pair(said: str, heard: str) -> dict[str, str | None]:
            return {"reference": said or None, "hypothesis": heard or None}

        return {
            **self._totals(),
            "by_recording": [
                {"id": name, **own._totals(), "alignment": [pair(*step[:2]) for step in own.steps]}  # noqa: SLF001
                for name, own in self.by_recording().items()
            ],
            "by_speaker": [{"speaker": name, **own._totals()} for name, own in self.by_speaker().items()],  # noqa: SLF001
            "confusions": [{**pair(*words), "count": count} for words, count in self.confusions()],
        }

    def _totals(self) -> dict[str, float]:
        names = ("wer", "errors", "words", "recordings", "substitutions", "deletions", "insertions")
        return {name: getattr(self, name) for name in names}

    def _grouped(self, key: Callable[[Step], str | None]) -> dict[str, "WordErrors"]:
        groups = defaultdict(list)
        for step in self.steps:
            if (name := key(step)) is not None:
                groups[name].append(step)
        counted = {name: WordErrors.of(own) for name, own in groups.items()}
        return dict(sorted(counted.items(), key=lambda item: (-item[1].wer, -item[1].errors)))
