"""The transducer's search in its plainest form, as the definition that tests compare the real one with.

A sentence's acoustic score is the sum over all the ways to align its tokens. Each way is a series of steps: a token or
the blank, and a duration. The blank takes at least one frame, and so does the last token that a frame has room for.
"""

import math
from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from torchdecode.acoustic.neural.parakeet.transducer import Transducer

Sentences = dict[tuple[int, ...], float]


def token_sequences(transducer: Transducer, frames: Tensor, beam: float = math.inf) -> Sentences:
    """Return the acoustic score of each, for frames (frame, feature). beam: among those that stand in one place."""
    shape = transducer.shape
    waiting: dict[tuple[int, int], Sentences] = defaultdict(dict)  # By frame, and by the tokens written in it.
    waiting[0, 0][()] = 0.0
    while (place := min(waiting))[0] < len(frames):
        frame, symbols = place
        here = waiting.pop(place)
        for prefix, score in here.items():
            if score < max(here.values()) - beam:
                continue
            joint = transducer.joint(frames[frame], _prediction(transducer, prefix))
            tokens, durations = (one[0].tolist() for one in joint)
            for token, token_score in enumerate(tokens):
                if token_score == -math.inf:
                    continue
                must_move = token == shape.blank or symbols + 1 >= shape.most_symbols
                longer = prefix if token == shape.blank else (*prefix, token)
                for duration, duration_score in list(zip(shape.durations, durations, strict=True)) or [(0, 0.0)]:
                    moved = max(duration, must_move)
                    there = waiting[min(frame + moved, len(frames)), 0 if moved else symbols + 1]
                    there[longer] = np.logaddexp(there.get(longer, -math.inf), score + token_score + duration_score)
    return waiting[len(frames), 0]


def _prediction(transducer: Transducer, prefix: tuple[int, ...]) -> Tensor:
    state = transducer.begin(1)
    for token in prefix:
        state = transducer.predict(torch.tensor([token]), state.memory)
    return state.outputs
