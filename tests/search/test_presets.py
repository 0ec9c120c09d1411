"""Defaults come from a preset, and a setting overrides only itself."""

import math

import pytest

from tests.recognition.test_ctc_decoder import TOKENS
from tests.support import SAMPLE, run
from torchdecode import ArgumentError, Decoder, Recognizer

OTHERS = {"lm_look_ahead": "unigram", "sum_alignments": True, "acoustic_look_ahead": False, "spelling_weight": 0.5}


def changes(before, after):
    return {name: value for name, value in after.items() if before[name] != value}


@pytest.mark.parametrize("preset", [None, "quick", "wide", "tempered", "pieces", "plain"])
def test_a_setting_overrides_only_itself(small, en_us_model, preset):
    def settings(**given):
        if preset in ("tempered", "pieces", "plain"):
            return Decoder.ctc(TOKENS, lm=small["lm"], preset=preset, **given).settings
        return Decoder.hmm(en_us_model, **small, preset=preset, **given).settings

    usual = settings()
    assert usual["preset"] == (preset or "quick") and len(usual) > 12
    for name in usual.keys() - {"search", "preset"}:
        other = OTHERS.get(name, 2 if usual[name] != 2 else 1)
        assert changes(usual, settings(**{name: other})) == {name: other}
        assert settings(**{name: usual[name]}) == usual


def test_the_use_picks_the_preset(small):
    assert Recognizer.load(**small).settings["max_hypotheses"] == 400
    assert Recognizer.load(**small, search="envelope").settings["preset"] == "wide"
    assert Recognizer.load(lexicon=small["lexicon"], grammar=["big news"]).settings["beam"] == 130
    assert Decoder.ctc(TOKENS, lm=small["lm"]).settings["preset"] == "tempered"
    assert Decoder.ctc(TOKENS).settings["preset"] == "plain"
    with pytest.raises(ArgumentError, match="preset must be one of tempered, pieces, plain, got 'quick'"):
        Decoder.ctc(TOKENS, preset="quick")
    with pytest.raises(ArgumentError, match="max_temperature must be 1 with a grammar"):
        Decoder.ctc(TOKENS, grammar=["big news"], preset="tempered")


def test_ctc_weights_without_a_preset_mean_what_they_did(small):
    def settings(**given):
        return Decoder.ctc(TOKENS, lm=small["lm"], **given).settings

    plain = settings(preset="plain")
    assert changes(settings(), settings(beam=20)) == {"beam": 20}
    assert settings(lm_weight=0.4) == settings(max_temperature=1) == plain
    assert changes(plain, settings(lm_weight=1)) == {"lm_weight": 1, "beam": 15}
    assert changes(plain, settings(unknown_cost=math.inf)) == {"unknown_cost": math.inf, "beam": 19.2, "token_beam": 16}


def test_settings_are_read_only_and_are_keywords(small):
    settings = Decoder.ctc(TOKENS, lm=small["lm"], search="two-pass", beam=11).settings
    assert Decoder.ctc(TOKENS, lm=small["lm"], **settings).settings == settings
    with pytest.raises(TypeError):
        settings["beam"] = 3


def test_the_command_shows_the_settings_and_the_help_their_defaults(small, tmp_path, monkeypatch):
    (hotwords := tmp_path / "hotwords").write_text("big news\n")
    command = ["transcribe", SAMPLE, "--show-settings", *(f"--{name}={path}" for name, path in small.items())]
    assert {"preset=quick", "beam=90", "max_hypotheses=400"} <= set(run(*command, "--beam", 90)[1].split())
    assert {"preset=wide", "max_hypotheses=600"} <= set(run(*command, "--hotwords", hotwords)[1].split())
    monkeypatch.setenv("COLUMNS", "400")
    assert "quick 400, wide/neural 600, tempered 18, pieces 20, plain 64" in run("transcribe", "--help")[1]
