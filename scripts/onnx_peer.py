"""Parakeet TDT on ONNX Runtime, as onnx-asr and sherpa-onnx run it, and quantised in the way that is fastest here.

Only `export` needs torch and transformers.
"""

import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

_HOP, _WINDOW, _FFT = 160, 400, 512
_MOST_SYMBOLS = 10


def export(name: str, folder: Path) -> None:
    """Write the three networks, with their matrix products in int8 by channel, and the settings."""
    if (folder / "settings.json").exists():
        return
    import torch
    import transformers
    from onnxruntime.quantization import quantize_dynamic

    from torchdecode.acoustic.ctc.token_files import read_tokens
    from torchdecode.acoustic.hub import fetch
    from torchdecode.base.kernels.tiles import HAS_SHORT_SUMS

    model = transformers.ParakeetForTDT.from_pretrained(name, attn_implementation="eager").eval()
    filters = transformers.AutoFeatureExtractor.from_pretrained(name).mel_filters

    class Part(torch.nn.Module):
        def __init__(self, work: Callable[..., Any]) -> None:
            super().__init__()
            self.model, self.work = model, work

        def forward(self, *inputs: Any) -> Any:
            return self.work(*inputs)

    def predict(token: Any, state: Any, cell: Any) -> Any:
        output, memory = model.decoder.lstm(model.decoder.embedding(token), (state, cell))
        return model.decoder.decoder_projector(output), *memory

    size = model.config.decoder_hidden_size
    memory = torch.zeros(2, model.config.num_decoder_layers, 1, size)
    parts = {
        "encoder": (lambda mels: model.get_audio_features(mels).pooler_output, [torch.zeros(1, 400, len(filters))]),
        "predictor": (predict, [torch.zeros(1, 1, dtype=torch.int64), *memory]),
        "joint": (model.joint, list(torch.zeros(2, 1, 1, size))),
    }
    # With AVX2 alone its sums overflow, unless the weights have 7 bits.
    quantising = {"op_types_to_quantize": ["MatMul", "LSTM"], "per_channel": True, "reduce_range": HAS_SHORT_SUMS}
    folder.mkdir(exist_ok=True)
    for part, (work, example) in parts.items():
        names = [f"input{number}" for number in range(len(example))]
        axes = {"input0": {1: "frame"}} if part == "encoder" else None
        with tempfile.TemporaryDirectory(dir=folder) as scratch, torch.no_grad():
            path = f"{scratch}/float.onnx"
            torch.onnx.export(Part(work), tuple(example), path, input_names=names, dynamic_axes=axes, dynamo=False)
            quantize_dynamic(path, folder / f"{part}.onnx", **quantising)
    settings = {"tokens": read_tokens(fetch(name, "tokenizer.json")), "filters": filters.tolist()}
    (folder / "settings.json").write_text(json.dumps(settings | {"memory": memory.shape}))


def load(folder: Path) -> Callable[[Any], str]:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    sessions = {
        part: onnxruntime.InferenceSession(folder / f"{part}.onnx", options)
        for part in ("encoder", "predictor", "joint")
    }
    settings = json.loads((folder / "settings.json").read_text())
    tokens, filters = settings["tokens"], np.array(settings["filters"], np.float32)
    blank = len(tokens) - 1

    def run(part: str, *inputs: Any) -> Any:
        return sessions[part].run(None, {f"input{number}": one for number, one in enumerate(inputs)})

    def hear(samples: Any) -> str:
        (frames,) = run("encoder", _features(samples, filters)[None])
        prediction, *memory = run("predictor", np.array([[blank]]), *np.zeros(settings["memory"], np.float32))
        pieces = []
        frame = symbols = 0
        while frame < frames.shape[1]:
            logits = run("joint", prediction, frames[:, frame : frame + 1])[0].ravel()
            token, duration = logits[: blank + 1].argmax(), logits[blank + 1 :].argmax()
            if token != blank:
                pieces.append(tokens[token])
                prediction, *memory = run("predictor", np.array([[token]]), *memory)
            symbols = 0 if duration or token == blank else (symbols + 1) % _MOST_SYMBOLS
            frame += max(duration, not symbols)
        return "".join(pieces).replace("\u2581", " ")

    return hear


def _features(samples: Any, filters: Any) -> Any:
    emphasised = np.pad(samples - 0.97 * np.r_[np.float32(0), samples[:-1]], _WINDOW // 2)
    windows = np.lib.stride_tricks.sliding_window_view(emphasised, _WINDOW)[::_HOP][: len(samples) // _HOP]
    energies = np.square(np.abs(np.fft.rfft(windows * np.hanning(_WINDOW).astype(np.float32), _FFT)))
    mels = np.log(energies @ filters.T + 2**-24)
    return ((mels - mels.mean(axis=0)) / (mels.std(axis=0, ddof=1) + 1e-5)).astype(np.float32)
