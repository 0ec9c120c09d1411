"""`ctc_decoder` against torchaudio's."""

import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings

import torchdecode
from tests.ctc_problems import WORDS, log_probs, peaked
from tests.problems import random_ngrams, to_arpa
from tests.support import SEEDS, import_peer
from torchdecode import ArgumentError, FileError, compat

TOKENS = ["a", "-", "b", "|"]
WIDE = {"beam_size": 100_000, "beam_threshold": 1000}


@pytest.fixture(scope="module")
def peer():
    return import_peer("torchaudio.models.decoder")


def write_files(folder, random, *, lexicon=True, closed_by="|"):
    words = random.choice(WORDS, 4, replace=False).tolist()
    lm_words = [*words[1:], "other", "<unk>"] if lexicon else ["a", "b", "|", "<unk>"]
    (folder / "lm.arpa").write_text(to_arpa(random_ngrams(random, lm_words, 3, closed=True)))
    spellings = [*((word, word) for word in words), (words[1], "bb"), ("twin", words[2])]
    (folder / "lexicon.txt").write_text("".join(f"{word}\t{' '.join(own + closed_by)}\n" for word, own in spellings))
    (folder / "tokens.txt").write_text("\n".join(TOKENS))
    names = {"lexicon": "lexicon.txt" if lexicon else None, "tokens": "tokens.txt", "lm": "lm.arpa"}
    if not lexicon:  # Without this, torchaudio asks the LM about the wrong tokens.
        names["lm_dict"] = "tokens.txt"
    return {argument: name and str(folder / name) for argument, name in names.items()}


def random_arguments(folder, seed, *, lexicon=True):
    random = np.random.default_rng(seed)
    arguments = write_files(folder, random, lexicon=lexicon, closed_by=str(random.choice(["|", "|", ""]))) | WIDE
    arguments |= {"lm_weight": random.uniform(0.1, 3), "sil_score": random.uniform(-1, 1)}
    if lexicon:
        arguments |= {"word_score": random.uniform(-1, 3), "unk_score": float(random.choice([-math.inf, -1.5]))}
    return arguments | {"beam_size_token": [None, 3][random.integers(2)]}


def plain(hypothesis):
    assert (hypothesis.tokens.dtype, hypothesis.timesteps.dtype) == (torch.int64, torch.int32)
    return hypothesis.words, hypothesis.tokens.tolist(), hypothesis.timesteps.tolist()


def assert_same(ours, theirs):
    assert ours.score == pytest.approx(theirs.score, abs=1e-3)
    assert plain(ours) == plain(theirs)


@pytest.mark.parametrize("lexicon", [True, False], ids=["lexicon", "lexicon-free"])
@settings(max_examples=40)
@given(SEEDS)
def test_words_tokens_times_and_scores_are_torchaudios(peer, scratch, lexicon, seed):
    arguments = random_arguments(scratch, seed, lexicon=lexicon)
    scores, lengths = torch.stack([log_probs(seed + item, 9, 4) for item in range(2)]), torch.tensor([9, 5])
    expected = peer.ctc_decoder(**arguments)(scores, lengths)
    for engine in ("compiled", "reference"):
        for ours, theirs in zip(
            torchdecode.ctc_decoder(**arguments, engine=engine)(scores, lengths), expected, strict=True
        ):
            assert len(ours) == 1
            assert_same(ours[0], theirs[0])


@pytest.mark.parametrize("lexicon", [True, False], ids=["lexicon", "lexicon-free"])
@settings(max_examples=20)
@given(SEEDS)
def test_summed_scores_are_torchaudios(peer, scratch, lexicon, seed):
    arguments, scores = random_arguments(scratch, seed, lexicon=lexicon) | {"log_add": True}, log_probs(seed, 8, 4)
    ((ours,),), ((theirs,),) = (module.ctc_decoder(**arguments)(scores[None]) for module in (torchdecode, peer))
    assert (ours.words, ours.score) == (theirs.words, pytest.approx(theirs.score, abs=1e-3))


@settings(max_examples=20)
@given(SEEDS)
def test_the_n_best_are_torchaudios(peer, scratch, seed):
    arguments, scores = random_arguments(scratch, seed) | {"nbest": 4}, log_probs(seed, 9, 4)
    (ours,), (theirs,) = (module.ctc_decoder(**arguments)(scores[None]) for module in (torchdecode, peer))
    assert [one.score for one in ours] == pytest.approx([one.score for one in theirs], abs=1e-3)
    assert_same(ours[0], theirs[0])


@pytest.mark.parametrize("engine", ["compiled", "reference"])
@pytest.mark.parametrize("ours", [True, False], ids=["our base class", "torchaudio's base class"])
def test_a_users_own_lm(peer, tmp_path, engine, ours):
    def user_lm(module):
        class Alternating(module.CTCDecoderLM):
            def __init__(self):
                module.CTCDecoderLM.__init__(self)
                self.last = {}

            def start(self, start_with_nothing):
                self.last[state := module.CTCDecoderLMState()] = 0
                return state

            def score(self, state, word):
                self.last[following := state.child(word)] = word
                return following, -0.3 * word - 0.7 * (word == self.last[state])

            def finish(self, state):
                return state.child(-1), -0.1 * self.last[state]

        return Alternating()

    arguments = write_files(tmp_path, np.random.default_rng(0)) | WIDE | {"word_score": 2}
    if ours:
        words = sorted({line.split()[0] for line in (tmp_path / "lexicon.txt").read_text().splitlines()})
        (tmp_path / "words.txt").write_text("\n".join([*words, "<unk>"]))
        arguments["lm_dict"] = str(tmp_path / "words.txt")
    scores, peers_lm = log_probs(3, 12, 4)[None], user_lm(peer)
    ((theirs,),) = peer.ctc_decoder(**arguments | {"lm": peers_lm})(scores)
    ((found,),) = torchdecode.ctc_decoder(**arguments | {"lm": user_lm(compat if ours else peer)}, engine=engine)(
        scores
    )
    assert len(found.words) > 1
    assert_same(found, theirs)


def test_steps_equal_one_call_and_a_copy_decodes_alike(peer, tmp_path):
    arguments, scores = write_files(tmp_path, np.random.default_rng(1)) | {"beam_size": 500}, log_probs(1, 40, 4)
    decoder = torchdecode.ctc_decoder(**arguments)
    ((whole,),) = pickle.loads(pickle.dumps(decoder))(scores[None])
    for one in (decoder, decoder, peer.ctc_decoder(**arguments)):
        one.decode_begin()
        for part in scores.split(7):
            one.decode_step(part)
        one.decode_end()
        assert_same(whole, one.get_final_hypothesis()[0])
        assert one.idxs_to_tokens(whole.tokens) == [TOKENS[token] for token in whole.tokens]
    with pytest.raises(ArgumentError, match="after decode_end"):
        decoder.decode_step(scores)


@settings(max_examples=20)
@given(SEEDS)
def test_a_lexicon_may_spell_with_the_blank(peer, scratch, seed):
    (lexicon := scratch / "hyphens.txt").write_text("a-b a - b |\nba b a |\nb-b b - b |\naa a a |\n")
    scores = log_probs(seed, 12, 4)[None]
    ((ours,),), ((theirs,),) = (
        one.ctc_decoder(str(lexicon), TOKENS, word_score=3, **WIDE)(scores) for one in (torchdecode, peer)
    )
    assert (ours.words, ours.score) == (theirs.words, pytest.approx(theirs.score, abs=1e-3))


def test_it_needs_no_lm():
    ((result,),) = torchdecode.ctc_decoder(None, TOKENS)(peaked(TOKENS, "aa-ab|"))
    assert result.tokens.tolist() == [3, 0, 0, 2, 3]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"blank_token": "<pad>"}, "blank_token '<pad>' is not among the 4 tokens"),
        ({"tokens": ["-", "|", "a", "a"]}, "'a' is listed twice, at 2 and 3"),
        ({"word_score": 1}, "word_score must be 0 without a lexicon"),
        ({"lm_weight": -1}, "lm_weight must be at least 0"),
        ({"nbest": 0}, "nbest must be"),
        ({"lm": object()}, "a start method"),
        ({"engine": "tensor"}, "engine must be"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(arguments, message):
    with pytest.raises(ArgumentError, match=message):
        torchdecode.ctc_decoder(**{"lexicon": None, "tokens": TOKENS} | arguments)


def test_bad_files_and_scores_are_refused(tmp_path):
    (lexicon := tmp_path / "lexicon").write_text("a a |\nc c |\n")
    with pytest.raises(FileError, match="lexicon:2: 'c' has the token 'c', which is not among the 4 tokens"):
        torchdecode.ctc_decoder(lexicon, TOKENS)
    with pytest.raises(ArgumentError, match=r"\(1, 9, 5\): there are 4 tokens"):
        torchdecode.ctc_decoder(None, TOKENS)(log_probs(0, 9, 5)[None])
