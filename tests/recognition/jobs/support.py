"""Jobs on CTC scores, which start quickly and whose right results are known."""

import time

import numpy as np

from tests.recognition.test_ctc_decoder import TOKENS, spoken


def text_of(number):
    return " ".join("ABCDEGHILN"[int(digit)] + "O" for digit in str(number))


def make_scores(folder, count):
    """Return a folder of scores, the tokens' file, and the text that a job must write."""
    (scores := folder / "scores").mkdir(exist_ok=True)
    (tokens := folder / "tokens.txt").write_text("\n".join(TOKENS))
    for number in range(count):
        if not (path := scores / f"r{number:04}.npy").exists():
            np.save(path, spoken(text_of(number))[0].numpy())
    return scores, tokens, "".join(f"r{number:04} {text_of(number)}\n" for number in range(count))


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)
