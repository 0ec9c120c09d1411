import math

import pytest

from torchdecode.search.space.speller import LetterModel

WORDS = ["the", "then", "ten", "hen", "teeth"]


@pytest.mark.parametrize("most_contexts", [1, 4, 100])
@pytest.mark.parametrize("start", ["", "t", "the", "nnn"])
def test_letters_the_end_and_one_unseen_letter_share_all_the_probability(most_contexts, start):
    model = LetterModel(WORDS, most_contexts)
    _, context = model.advance(model.start, start)
    scores = [model.advance(context, letter)[0] for letter in "thenx"] + [model.finish(context)]
    assert sum(map(math.exp, scores)) == pytest.approx(1)


def test_a_spelling_like_the_vocabulary_beats_the_same_letters_in_another_order():
    model = LetterModel(WORDS, 100)
    assert model.advance(model.start, "teen")[0] > model.advance(model.start, "nete")[0] + 3
