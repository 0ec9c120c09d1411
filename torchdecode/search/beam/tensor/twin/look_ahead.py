"""`space.acoustic_look_ahead` for a whole batch."""

import torch
from torch import Tensor

from torchdecode.search.beam.tensor.tables import StateLinks
from torchdecode.search.beam.tensor.windows import Window
from torchdecode.search.space.acoustic_look_ahead import FAR_BEHIND, NEAR, WORST_HEURISTIC
from torchdecode.search.space.network import LOWEST_SCORE


def pruning_scores(links: StateLinks, window: Window, lengths: Tensor) -> Tensor:
    """Return the window's scores plus their heuristic."""
    filled = torch.empty_like(window.scores)
    sources, targets = (states.long().expand(len(lengths), -1) for states in (links.sources, links.targets))
    heuristic = torch.zeros_like(links.closing)
    for place in reversed(range(filled.shape[1])):
        is_last = lengths[:, None] == window.first_frame + place + 1
        filled[:, place] = own = window.scores[:, place] + links.closing.where(is_last, heuristic)
        ahead = own - own.amax(dim=1, keepdim=True).clamp(min=float(LOWEST_SCORE))
        told = ahead.where(ahead >= NEAR, FAR_BEHIND).gather(1, targets)
        best_successor = torch.full_like(ahead, FAR_BEHIND).scatter_reduce_(1, sources, told, "amax")
        heuristic = torch.maximum(ahead + links.stay, best_successor + links.leave).clamp(min=WORST_HEURISTIC)
    return filled
