"""Every kind of vocabulary, against its own tokenizer."""

import functools
import io
import itertools
import json
import math
import string
import unicodedata

import numpy as np
import pytest
import torch
from hypothesis import given, settings

from tests.support import SEEDS, import_peer, run
from torchdecode import Decoder, FileError, LanguageModel
from torchdecode.base.script import join_words

SENTENCES = [
    "Well, it's late. Are you coming to the caf\u00e9?",
    '"The happy dog," she said (twice), "is well-known in \u0130zmir and Stra\u00dfe 12."',
    "\u00bfQu\u00e9 tal? \u039f\u03b4\u03cc\u03c2 \u041f\u0440\u0438\u0432\u0435\u0442 \ud55c\uad6d\uc5b4",
    "\u4eca\u5929\u5929\u6c14\u5f88\u597d\u3002\u6211\u7684PHONE\u5728\u8fd9\u91cc \u6211\u7684 phone",
    "\u0e2a\u0e27\u0e31\u0e2a\u0e14\u0e35 \u0e04\u0e23\u0e31\u0e1a \u3053\u3093\u306b\u3061\u306f\u3001\u4e16\u754c",
]
PLAIN = ["the happy dog is late", "she said it is the cafe", "are you coming twice"]
UNSEEN = "na\u00efve \u732b\u72ac \U0001f600 a\u00f1o"  # For those that can fall back on bytes.
BLANK = "<blank>"


def from_tokenizers(kind, sentences):
    tokenizers = import_peer("tokenizers")
    models, before, after, trainers = (
        getattr(tokenizers, n) for n in ("models", "pre_tokenizers", "decoders", "trainers")
    )
    quiet = {"vocab_size": 330 if kind == "byte-level" else 150, "show_progress": False}
    model, trainer = models.BPE(), trainers.BpeTrainer(**quiet)
    if kind == "byte-level":
        ends = before.ByteLevel(add_prefix_space=False), after.ByteLevel()
        trainer = trainers.BpeTrainer(initial_alphabet=before.ByteLevel.alphabet(), **quiet)
    elif kind == "metaspace":
        ends = before.Metaspace(), after.Metaspace()
    elif kind == "wordpiece":
        model, trainer = models.WordPiece(), trainers.WordPieceTrainer(special_tokens=["[UNK]"], **quiet)
        ends = before.BertPreTokenizer(), after.WordPiece()
    else:
        model, trainer = models.BPE(end_of_word_suffix="</w>"), trainers.BpeTrainer(end_of_word_suffix="</w>", **quiet)
        ends = before.WhitespaceSplit(), after.BPEDecoder()
    tokenizer = tokenizers.Tokenizer(model)
    tokenizer.pre_tokenizer, tokenizer.decoder = ends
    tokenizer.train_from_iterator(sentences * 2, trainer)
    names = [tokenizer.id_to_token(column) for column in range(tokenizer.get_vocab_size())]
    return names, lambda text: tokenizer.encode(text).ids, tokenizer.decode


def from_sentencepiece(sentences, **options):
    sentencepiece = import_peer("sentencepiece")
    model = io.BytesIO()
    sizes = {"vocab_size": 150 + 256 * options.get("byte_fallback", 0), "hard_vocab_limit": False}
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(sentences * 2),
        model_writer=model,
        character_coverage=1,
        minloglevel=2,
        **sizes,
        **options,
    )
    pieces = sentencepiece.SentencePieceProcessor(model_proto=model.getvalue())
    return [pieces.id_to_piece(column) for column in range(len(pieces))], pieces.encode, pieces.decode


KINDS = {
    **{
        kind: functools.partial(from_tokenizers, kind) for kind in ("byte-level", "metaspace", "wordpiece", "word ends")
    },
    "unigram": from_sentencepiece,
    "characters": functools.partial(from_sentencepiece, model_type="char"),
    "byte fallback": functools.partial(from_sentencepiece, model_type="bpe", byte_fallback=True),
    "suffix": functools.partial(from_sentencepiece, model_type="bpe", treat_whitespace_as_suffix=True),
    "across words": functools.partial(from_sentencepiece, model_type="bpe", split_by_whitespace=False),
}


@functools.cache
def vocabulary(kind, is_plain=False):
    names, encode, decode = KINDS[kind](PLAIN if is_plain else SENTENCES)
    return names, encode, decode, Decoder.ctc([*names, BLANK])


def sure_of(columns, blank):
    return 30 * torch.eye(blank + 1)[[one for column in columns for one in (column, blank)]][None]


def peaks(tokens, said):
    """Each item is a token, or a mapping from tokens to logits. The blank is the first token."""
    scores = torch.zeros(1, 2 * len(said) + 1, len(tokens))
    scores[0, ::2, 0] = 12
    for place, item in enumerate(said):
        for token, logit in (item if isinstance(item, dict) else {item: 12}).items():
            scores[0, 2 * place + 1, tokens.index(token)] = logit
    return scores


def heard(tokens, said, hotwords=None, **options):
    return Decoder.ctc(tokens, **options).decode(peaks(tokens, said), hotwords=hotwords)[0]


@pytest.fixture
def unigrams(tmp_path):
    def write(*words):
        rows = "".join(f"-1\t{word}\n" for word in ("</s>", *words))
        path = tmp_path / "words.arpa"
        path.write_text(f"\\data\\\nngram 1={len(words) + 2}\n\\1-grams:\n-99\t<s>\n{rows}\\end\\\n", "utf-8")
        return path

    return write


@pytest.mark.parametrize("is_plain", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=30)
@given(SEEDS)
def test_without_an_lm_the_text_is_the_tokenizers_for_the_best_path(kind, is_plain, seed):
    names, encode, decode, decoder = vocabulary(kind, is_plain)
    random = np.random.default_rng(seed)
    words = " ".join(PLAIN if is_plain else SENTENCES).split() + UNSEEN.split() * ("byte" in kind)
    columns = encode(" ".join(random.choice(words, 6)))
    if "byte" not in kind:  # Any order will do.
        columns += random.choice(encode(" ".join(words)), 12).tolist()
        columns = columns[seed % 3 :]
    scores = sure_of(columns, len(names)) / 4
    (result,) = decoder.decode(scores + 4 * torch.from_numpy(random.random(scores.shape, np.float32)))
    assert result.text == " ".join(decode(columns).split()).removeprefix(
        "##"
    )  # WordPiece leaves that on a first piece.
    assert result.graph.nbest(1)[0].text == result.text
    assert join_words([word.word for word in result.words]) == result.text


@pytest.mark.parametrize("kind", KINDS)
def test_with_an_lm_of_bare_small_words_sure_text_is_kept(kind, tmp_path):
    names, encode, decode, _ = vocabulary(kind)
    bare = " ".join(SENTENCES).lower().translate(dict.fromkeys(map(ord, '",.?()\u00bf\u3002\u3001'), " "))
    (tmp_path / "text").write_text(f"{bare}\n\u4eca\u5929 \u5929\u6c14 \u5f88 \u597d\n", "utf-8")
    lm = LanguageModel.build(tmp_path / "text", tmp_path / "lm.arpa")
    decoder = Decoder.ctc([*names, BLANK], lm=lm)
    for columns in map(encode, SENTENCES):
        assert decoder.decode(sure_of(columns, len(names)))[0].text == " ".join(decode(columns).split())
    (result,) = decoder.decode(sure_of(encode("Well, she is late."), len(names)))
    if kind != "across words":  # A piece of two words is spelled out.
        expected = decoder.settings["lm_weight"] * lm.perplexity(["well she is late"]).score
        assert result.lm_score == pytest.approx(expected, abs=1e-3)


MARKED = ["<blank>", " ", *string.ascii_letters, *"'.,!?\""]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"engine": "reference"},
        {"engine": "tensor"},
        *({"search": one} for one in ("envelope", "two-pass", "top-n")),
    ],
    ids=str,
)
def test_the_lm_scores_the_bare_word_between_marks_and_capitals(unigrams, settings):
    lm = unigrams("a", "cup", "of", "tea")
    said = [*'"A Cup, of TE', {"N": 12, "A": 11}, {".": 12, "<blank>": 6}, '"']
    result = heard(MARKED, said, lm=lm, **settings)
    assert [word.word for word in result.words] == ['"A', "Cup,", "of", 'TEA."']
    assert (result.lm_score, result.penalty_score) == (pytest.approx(0.4 * 5 * -math.log(10)), 4)


def test_one_case_of_tokens_takes_the_lms_capitals_beside_punctuation(unigrams):
    tokens = ["<blank>", " ", *string.ascii_lowercase, *".,"]
    assert heard(tokens, "to paris, xy.", lm=unigrams("to", "Paris")).text == "to Paris, xy."


def test_grammars_and_hotwords_pass_over_punctuation_and_capitals():
    assert heard(MARKED, "Turn it on, please.", grammar=["turn it on please", "stop"]).text == "turn it on please"
    said = [*'So, "Ada Lovela', {"s": 12, "c": 11}, *'e".']
    assert heard(MARKED, said, hotwords=["Ada Lovelace"]).text == 'So, "Ada Lovelace".'


@pytest.mark.parametrize(
    "style",
    [
        "the \u0120hap py \u0120dog",
        "_the _hap py _dog",
        "the_ hap py_ dog_",
        "the\u2581 hap py\u2581 dog\u2581",
        "the</w> hap py</w> dog</w>",
        "the hap@@ py dog",
        "the hap ##py dog",
    ],
)
def test_every_style_of_mark_finds_the_lms_words(unigrams, style):
    result = heard(["<pad>", *style.split()], style.split(), lm=unigrams("the", "happy", "dog", "hap"))
    assert (result.text, result.lm_score) == ("the happy dog", pytest.approx(0.25 * 4 * -math.log(10)))


def test_chinese_words_are_timed_by_the_lm_and_written_without_spaces(unigrams, tmp_path):
    today, weather, mine = "\u4eca\u5929", "\u5929\u6c14", "\u6211\u7684"
    tokens = ["<blank>", "<unk>", "\u2581PHONE", "S", *dict.fromkeys(today + weather + mine)]
    said = [*today, *weather, *mine, "\u2581PHONE", "S", *today]
    result = heard(tokens, said, lm=unigrams(today, weather, "PHONES"))
    assert [word.word for word in result.words] == [today, weather, *mine, "PHONES", today]
    assert result.text == f"{today}{weather}{mine} PHONES{today}"

    np.save(tmp_path / "clip.npy", peaks(tokens, said)[0].numpy())
    (tmp_path / "tokens").write_text("\n".join(tokens), "utf-8")
    output = run("transcribe", tmp_path / "clip.npy", "--tokens", tmp_path / "tokens", "--format", "srt")[1]
    assert output.split("\n")[2] == result.text


def test_tokens_in_brackets_are_written_unless_they_only_steer(unigrams):
    tokens = ["<pad>", "<s>", "<unk>", "[noise]", "|", *"ab"]
    said = ["<s>", "a", "<unk>", "b", "|", "[noise]", "|", "a"]
    assert heard(tokens, said).text == heard(tokens, said, lm=unigrams("a", "ab")).text == "a<unk>b [noise] a"


@pytest.mark.parametrize(
    "letter", ["\u1ec7", "\u1eb9 \u0302", "\u00ea \u0323", "e \u0302 \u0323", "e \u0323 \u0302", "e \u0302\u0323"]
)
@pytest.mark.parametrize("form", ["NFC", "NFD"])
def test_a_word_is_found_however_the_tokens_order_its_marks(unigrams, form, letter):
    word = unicodedata.normalize(form, "vi\u1ec7t")
    said = ["v", "i", *letter.split(), {"c": 12, "t": 11.7}]
    tokens = ["<pad>", "|", *dict.fromkeys([*"vict", *letter.split(), *"e\u0323\u0302\u00ea"])]
    for given_as in ({"lm": unigrams(word, "ti")}, {"hotwords": [word]}, {"grammar": [word, "ti"]}):
        assert unicodedata.normalize(form, heard(tokens, said, **given_as).text) == word


def test_letter_case_in_german_turkish_and_greek(unigrams):
    german = ["<pad>", "|", *string.ascii_uppercase, "\u00df"]
    said = [*"STRA", {"B": 12, "\u00df": 11.7}, "E"]
    assert heard(german, said, lm=unigrams("Stra\u00dfe", "die")).text == "Stra\u00dfe"
    assert heard(german[:-1], "STRASSE", lm=unigrams("Stra\u00dfe", "die")).text == "Stra\u00dfe"
    lm = unigrams("\u0130zmir", "I\u015f\u0131k")
    for letters in ("izmir|\u0131\u015f\u0131k", "\u0130ZM\u0130R|I\u015eIK"):
        assert heard(["<pad>", *dict.fromkeys(letters)], letters, lm=lm).text == "\u0130zmir I\u015f\u0131k"
    road = "\u039f\u0394\u039f\u03a3"
    assert heard(["<pad>", "|", *road[1:]], road, lm=unigrams(road.lower())).text == road.lower()


@pytest.mark.parametrize("kind", ["pieces", "NeMo", "letters"])
def test_an_ngram_of_tokens_scores_each_of_them(tmp_path, kind):
    if kind == "letters":
        tokens = ["<pad>", "|", *string.ascii_uppercase]
        rows, said = ["THE|CAT|SAT", "MAP"], [*"THE|CA", {"P": 12, "T": 11.7}, *"|SAT"]
    else:
        tokens = ["<blk>", *string.ascii_letters, *["▁the", "▁c", "at", "ap", "▁s", "▁m"]]
        rows = [tokens[-6:-3] + tokens[-2:-5:-2], tokens[:-4:-2]]
        said = [*rows[0][:2], {"ap": 12, "at": 11.7}, *rows[0][3:]]
    name = (lambda token: chr(100 + tokens.index(token))) if kind == "NeMo" else str.lower
    lines = [" ".join(map(name, row)) for row in rows]
    (tmp_path / "text").write_text("\n".join(lines * 3), "utf-8")
    lm = LanguageModel.build(tmp_path / "text", tmp_path / "lm.arpa", order=4)
    result = heard(tokens, said, lm=lm)
    assert (result.text.lower(), len(result.words)) == ("the cat sat", 3)
    assert result.lm_score == pytest.approx(0.4 * lm.perplexity(lines[:1]).score, abs=1e-3)


@pytest.mark.parametrize("odd", ["\u3000", "\u00a0", "\u200b", "\u2028"])
def test_an_odd_space_in_a_file_of_tokens_keeps_its_column(tmp_path, odd):
    tokens = ["<blank>", "a", odd, "b", "|"]
    for lines in (tokens, [f"{token} {column}" for column, token in enumerate(tokens)]):
        (tmp_path / "tokens").write_text("\n".join(lines) + "\n", "utf-8")
        assert Decoder.ctc(tmp_path / "tokens").decode(peaks(tokens, "ab|ba"))[0].text == "ab ba"


def test_a_vocabulary_for_each_language(tmp_path):
    vocabularies = {name: dict(zip(["<pad>", "|", *name], itertools.count())) for name in ("tur", "eng")}
    (path := tmp_path / "vocab.json").write_text(json.dumps(vocabularies))
    scores = peaks([*"-|123"], "321")
    assert [Decoder.ctc(path, language=name).decode(scores)[0].text for name in vocabularies] == ["rut", "gne"]
    with pytest.raises(
        FileError, match="2 languages, but none for 'en'; choose one with language= or --language, such as eng"
    ):
        Decoder.ctc(path, language="en")


def test_the_command_takes_a_blank_and_a_separator(tmp_path):
    np.save(tmp_path / "clip.npy", peaks([*"#0/ab"], "ab/0")[0].numpy())
    (tmp_path / "tokens").write_text("\n".join("#0/ab"))
    flags = ("--tokens", tmp_path / "tokens", "--blank", 0, "--separator", "/")
    assert run("transcribe", tmp_path / "clip.npy", *flags) == (0, "clip ab 0\n", [])
