"""The program that `head_start` runs: it searches a moment of noise, for the sake of the kernels that this compiles."""

import gc
import sys

import numpy as np

from torchdecode.base.defaults import DEFAULT, DEFAULT_FRAME_SECONDS

_FRAMES = 50


def search_noise(topology: str, search: str) -> None:
    gc.disable()  # It would only slow the imports and the compiler.
    from torchdecode.acoustic.ctc.given import find_tokens
    from torchdecode.acoustic.ctc.profile import CTC_PROFILE
    from torchdecode.acoustic.load import load_hmm
    from torchdecode.acoustic.units import Units
    from torchdecode.recognition.runner import Runner
    from torchdecode.search.choice import options_for
    from torchdecode.search.space.phones import load_phone_space

    units: Units = find_tokens(["<blank>", "|", "a"], None, None, None)
    profile = CTC_PROFILE
    model = None
    if topology != units.KIND:
        model = load_hmm(DEFAULT)
        units = model.units
        profile = model.profile
    space = load_phone_space(units, None)
    runner = Runner(space, options_for(space, profile, search, {}), "compiled", DEFAULT_FRAME_SECONDS, 1)
    scores = -np.random.default_rng(0).exponential(size=(1, _FRAMES, units.columns)).astype(np.float32)
    (transcript,) = runner.decode(runner.checked(scores, None))
    if model:
        model.score_lazily([np.zeros(model.sample_rate, np.float32)]).block(0, _FRAMES)
    _ = transcript.words


if __name__ == "__main__":
    search_noise(*sys.argv[1:])
