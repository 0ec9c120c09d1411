"""Tiny encoders with random weights, saved as transformers saves real ones."""

import torch

from tests.support import import_peer


def tiny_whisper(folder, seed=0, positions=1500, **saving):
    transformers = import_peer("transformers")
    sizes = {"d_model": 64, "encoder_layers": 3, "encoder_attention_heads": 2, "encoder_ffn_dim": 96}
    decoder = {"decoder_layers": 1, "decoder_attention_heads": 2, "decoder_ffn_dim": 8, "vocab_size": 8}
    tokens = dict.fromkeys(("pad_token_id", "bos_token_id", "eos_token_id", "decoder_start_token_id"), 0)
    config = transformers.WhisperConfig(**sizes, **decoder, **tokens, max_source_positions=positions, init_std=0.1)
    torch.manual_seed(seed)
    network = transformers.WhisperModel(config).eval()
    network.save_pretrained(folder, **saving)
    return network


def tiny_wav2vec2(folder, family="Wav2Vec2"):
    transformers = import_peer("transformers")
    sizes = {"hidden_size": 32, "num_hidden_layers": 4, "num_attention_heads": 2, "intermediate_size": 64}
    config = getattr(transformers, f"{family}Config")(**sizes, conv_dim=[32] * 7, num_conv_pos_embeddings=16)
    torch.manual_seed(0)
    network = getattr(transformers, f"{family}Model")(config).eval()
    network.save_pretrained(folder)
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(folder)
    return network
