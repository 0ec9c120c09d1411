"""Tiny Hugging Face models with random weights, in the folders that their makers save."""

import json
import math

import pytest
import safetensors.torch
import torch

from tests.support import SAMPLE, import_peer, load_samples, run
from torchdecode import FileError, Recognizer

NAMES = ["<s>", "</s>", "<unk>", "|", "A", "B", "<pad>"]
LM = "\\data\\\nngram 1=3\n\\1-grams:\n-99 <s>\n-0.5 </s>\n-0.5 ab\n\\end\\\n"


def save(folder, vocabulary=None, tokenizer=(), added=(), **config):
    hf = import_peer("transformers")
    (folder / "vocab.json").write_text(json.dumps(vocabulary or {name: column for column, name in enumerate(NAMES)}))
    tokenizer = hf.Wav2Vec2CTCTokenizer(str(folder / "vocab.json"), **dict(tokenizer))
    tokenizer.add_tokens(list(added))
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    sizes |= {"conv_dim": (8,) * 7, "num_conv_pos_embeddings": 8, "num_conv_pos_embedding_groups": 2}
    torch.manual_seed(0)
    network = hf.Wav2Vec2ForCTC(hf.Wav2Vec2Config(vocab_size=len(tokenizer), **sizes, **config))
    extractor = hf.Wav2Vec2FeatureExtractor(return_attention_mask="feat_extract_norm" in config)
    for part in (network, tokenizer, extractor):
        part.save_pretrained(folder)
    return network, tokenizer


def sure_of(recognizer, columns):
    return recognizer.decoder.decode(30 * torch.eye(recognizer.model.units.columns)[columns][None])[0]


def test_its_blank_its_added_tokens_and_its_case(tmp_path):
    _, tokenizer = save(tmp_path, tokenizer={"do_lower_case": True}, added=["?"])
    path = [4, 6, 4, 5, 3, 5, 2, 7]
    assert sure_of(Recognizer.load(tmp_path), path).text == tokenizer.decode(path) == "aab b<unk>?"


def test_its_own_lm_comes_with_its_weights(tmp_path):
    save(tmp_path)
    (folder := tmp_path / "language_model").mkdir()
    (folder / "5gram.arpa").write_text(LM)
    (folder / "unigrams.txt").write_text("ab\n")
    (folder / "attrs.json").write_text(json.dumps({"alpha": 0.7, "beta": 2.5, "score_boundary": True}))
    own = sure_of(Recognizer.load(tmp_path), [4, 5])
    assert (own.text, own.lm_score, own.penalty_score) == ("ab", pytest.approx(-0.7 * math.log(10)), 2.5)
    assert sure_of(Recognizer.load(tmp_path, word_bonus=1), [4, 5]).penalty_score == 1
    assert sure_of(Recognizer.load(tmp_path, lm="none"), [4, 5]).text == "AB"


def test_a_language_brings_its_vocabulary_and_its_adapter(tmp_path):
    vocabularies = {name: {one: n for n, one in enumerate([*NAMES[:4], "<pad>", *name])} for name in ("eng", "tury")}
    network, _ = save(tmp_path, vocabularies, {"target_lang": "eng"}, adapter_attn_dim=4, do_stable_layer_norm=True)
    for name, vocabulary in vocabularies.items():
        head = {"lm_head.weight": torch.zeros(len(vocabulary), 16), "lm_head.bias": 9 * torch.eye(len(vocabulary))[-1]}
        weights = {key: one.detach() for key, one in network._get_adapters().items()} | head
        safetensors.torch.save_file(weights, tmp_path / f"adapter.{name}.safetensors")
    assert Recognizer.load(tmp_path).transcribe(SAMPLE)[0].text == "g"
    assert run("transcribe", SAMPLE, "--model", tmp_path, "--language", "tury") == (0, f"{SAMPLE.stem} y\n", [])
    with pytest.raises(FileError, match=r"none for 'tur'.*such as tury"):
        Recognizer.load(tmp_path, language="tur")


def test_pickled_weights_get_advice(tmp_path):
    save(tmp_path)
    (tmp_path / "model.safetensors").rename(tmp_path / "pytorch_model.bin")
    with pytest.raises(FileError, match=r"pickled weights are never read; .*save_pretrained"):
        Recognizer.load(tmp_path)


@pytest.mark.parametrize("is_safe", [False, True])
def test_the_network_is_batched_only_where_padding_changes_nothing(tmp_path, is_safe):
    save(tmp_path, **{"feat_extract_norm": "layer", "do_stable_layer_norm": True} if is_safe else {})
    model = Recognizer.load(tmp_path).model
    sizes = []
    model.network.register_forward_hook(lambda _, __, output: sizes.append(len(output[0])))
    samples, length = load_samples()
    with torch.no_grad():
        alone, (frames,) = model(samples, length // 3)
        together, lengths = model(samples.expand(3, -1), length // torch.tensor([1, 3, 2]))
    assert (sizes[-1], lengths[1]) == (3 if is_safe else 1, frames)
    torch.testing.assert_close(together[1, :frames], alone[0], atol=1e-3, rtol=0)


def test_a_cached_model_asks_the_hub_nothing_and_a_missing_tokenizer_is_named(tmp_path, monkeypatch):
    hub = import_peer("huggingface_hub")
    (snapshot := tmp_path / "models--some--model" / "snapshots" / ("a" * 40)).mkdir(parents=True)
    (refs := snapshot.parents[1] / "refs").mkdir()
    (refs / "main").write_text(snapshot.name)
    save(snapshot)
    monkeypatch.setattr(hub.constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(hub.constants, "HF_HUB_OFFLINE", True)
    with monkeypatch.context() as patch:
        patch.setattr(hub, "hf_hub_download", lambda *given: pytest.fail(f"it asked for {given}"))
        assert sure_of(Recognizer.load("some/model", lm="none"), [4, 5]).text == "AB"
    (snapshot / "vocab.json").unlink()
    with pytest.raises(FileError, match=r"cannot download vocab\.json"):
        Recognizer.load("some/model", lm="none")


def test_the_blank_that_a_config_names_and_a_mask_of_another_name(tmp_path):
    hf = import_peer("transformers")
    if not hasattr(hf, "OmniASRForCTC"):
        pytest.skip("needs a transformers that has OmniASR")
    _, tokenizer = save(tmp_path)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    sizes |= {"conv_dim": (8,) * 7, "num_conv_pos_embeddings": 8, "num_conv_pos_embedding_groups": 2}
    config = hf.OmniASRCTCConfig(vocab_size=len(tokenizer), audio_config=hf.OmniASRAudioConfig(**sizes))
    for part in (hf.OmniASRForCTC(config), hf.OmniASRFeatureExtractor()):
        part.save_pretrained(tmp_path)
    model, samples = Recognizer.load(tmp_path).model, load_samples()[0][:, :8000]
    assert model.units.blank == config.blank_token_id != tokenizer.pad_token_id
    both, lengths = model(samples.repeat(2, 1), torch.tensor([8000, 6000]))
    torch.testing.assert_close(both[1:, : lengths[1]], model(samples, torch.tensor([6000]))[0], atol=0.02, rtol=0)
