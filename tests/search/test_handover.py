import numpy as np
import torch

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.search.core import handover


def test_it_asks_for_the_next_block_before_it_waits_for_this_one(monkeypatch):
    happenings = []

    class Event:
        def record(self):
            happenings.append("copy")

        def synchronize(self):
            happenings.append("wait")

    monkeypatch.setattr(torch.cuda, "Event", Event)
    scores = torch.arange(2 * 300 * 3.0).view(2, 300, 3)
    blocks = [block.copy() for _, block in handover.overlapped_blocks(ScoreBatch(scores, [300, 10]))]
    np.testing.assert_array_equal(np.concatenate(blocks, axis=1), scores)
    assert happenings == ["copy", "copy", "wait", "copy", "wait", "wait"]
