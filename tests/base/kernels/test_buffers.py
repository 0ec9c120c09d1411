import numpy as np

from torchdecode.base.kernels.buffers import with_room

RECORD = np.dtype([("flag", "?"), ("score", "f8")], align=True)


def test_a_buffer_grows_only_when_it_must_and_keeps_its_records():
    buffer = np.array([(True, 1.5), (False, -2.0)], RECORD)
    assert with_room(buffer, 2) is buffer
    assert with_room(buffer, 3).tolist() == [(True, 1.5), (False, -2.0), *[(False, 0.0)] * 4]
