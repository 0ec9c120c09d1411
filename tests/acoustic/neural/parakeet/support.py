"""Tiny Parakeet models with random weights, saved as transformers saves real ones."""

import json

import numpy as np
import torch

from tests.support import import_peer, load_samples

PIECES = ["<unk>", "<|en|>", "<pad>", "▁", "▁the", "▁Big", "s", "ing", ".", ",", "4", "2", "▁für", "▁да", "ñ", "▁a"]
BLANK = len(PIECES)
SPEECH = load_samples()[0][0].numpy()
SMALL = {"hidden_size": 24, "num_attention_heads": 2, "intermediate_size": 40, "subsampling_conv_channels": 6}
FOR_KERNELS = {"hidden_size": 64, "num_attention_heads": 2, "intermediate_size": 128, "subsampling_conv_channels": 64}


def tiny_parakeet(folder, kind="TDT", sizes=FOR_KERNELS, mels=80, seed=0, **encoder):
    """Return the network and its feature extractor."""
    transformers = import_peer("transformers")
    encoder = {"num_hidden_layers": 2, "num_mel_bins": mels, **sizes, **encoder}
    own = {"blank_token_id": BLANK, "decoder_hidden_size": 64, "max_symbols_per_step": 3}
    config = getattr(transformers, f"Parakeet{kind}Config")(
        encoder_config=encoder, vocab_size=BLANK + 1, **({"pad_token_id": BLANK} if kind == "CTC" else own)
    )
    torch.manual_seed(seed)
    network = getattr(transformers, f"ParakeetFor{kind}")(config).eval().requires_grad_(False)
    for name, weight in network.state_dict().items():  # So that every one of them matters.
        if weight.ndim > 1:
            weight.normal_(0, 1 if "embedding" in name else weight[0].numel() ** -0.5)
        elif weight.is_floating_point():
            weight.uniform_(0.5, 1.5) if name.endswith(("weight", "running_var")) else weight.normal_(0, 0.2)
    if kind != "CTC":
        network.decoder.decoder_projector.weight *= 8
        network.joint.head.bias[BLANK] += 1
        network.joint.head.bias[BLANK + 1 : BLANK + 2] -= 1  # transformers would stay on a frame for ever.
        network.generation_config.decoder_start_token_id = BLANK
        network.generation_config.suppress_tokens = list(range(BLANK + 1, len(network.joint.head.bias))) or None
    network.save_pretrained(folder)
    extractor = transformers.ParakeetFeatureExtractor(feature_size=mels)
    extractor.save_pretrained(folder)
    vocabulary = {piece: token for token, piece in enumerate([*PIECES, "<blank>"])}
    (folder / "tokenizer.json").write_text(json.dumps({"model": {"vocab": vocabulary}}))
    return network, lambda samples: extractor(samples, sampling_rate=16000, return_tensors="pt")


def excerpts(*lengths):
    return [np.resize(SPEECH[3000 + 700 * number :], length) for number, length in enumerate(lengths)]
