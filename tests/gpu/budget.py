"""Print as JSON what one frame of one more recording in a batch costs. It runs on the emulator:

python tests/gpu/emulator/emulate.py tests/gpu/budget.py FILE [MODEL [SEARCH]]
"""

import json
import sys
from collections import Counter

import numpy as np
from cuda_emulator import report

from torchdecode import Recognizer


def cost_of(recognizer, files):
    before = Counter(report.totals)
    transcripts = recognizer.transcribe(files)
    return report.totals - before, transcripts[0].stats.frames


def main(file, model="en-us", search=None):
    recognizer = Recognizer.load(model, search=search, device="cuda")
    recognizer.transcribe(np.zeros(1000), sample_rate=16000)  # Sends the network to the device.
    one, frames = cost_of(recognizer, [file])
    two, _ = cost_of(recognizer, [file, file])
    added = two - one
    costs = {
        "warp instructions": added["warp_instructions"],
        "bytes of torch operations": added["torch_bytes_read"] + added["torch_bytes_written"],
        "launches, which the batch shares": two["triton_launches"] + two["torch_operations"],
        "bytes back to the host": added["bytes_from_device"],
    }
    print(json.dumps({name: cost / frames for name, cost in costs.items()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
