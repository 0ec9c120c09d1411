import gc

import pytest

from torchdecode.base.startup import collector_off


@pytest.mark.parametrize("was_on", [True, False])
def test_the_collector_is_left_as_it_was_found_even_after_an_error(was_on):
    (gc.enable if was_on else gc.disable)()
    seen = []

    def fail():
        with collector_off():
            seen.append(gc.isenabled())
            raise KeyError

    try:
        with pytest.raises(KeyError):
            fail()
        assert [*seen, gc.isenabled()] == [False, was_on]
    finally:
        gc.enable()
