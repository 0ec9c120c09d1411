import itertools
import threading
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchdecode.base.read_ahead import read_ahead


@given(st.lists(st.lists(st.integers(), max_size=12), max_size=12), st.integers(1, 5))
def test_it_equals_a_chain(lists, most):
    assert list(read_ahead(map(iter, lists), most)) == list(itertools.chain(*lists))


def test_later_items_are_made_meanwhile_on_another_thread():
    made = threading.Event()

    def second():
        made.set()
        yield threading.current_thread()

    items = read_ahead([iter("a"), second()], 4)
    assert next(items) == "a"
    assert made.wait(10)
    assert list(items) != [threading.current_thread()]


def test_endless_iterators_are_held_back_and_stop_with_their_reader():
    made = []
    threads = threading.active_count()
    items = read_ahead((map(made.append, itertools.count()) for _ in itertools.count()), 5)
    next(items)
    time.sleep(0.2)
    assert len(made) <= 3 * 5 + 8
    items.close()
    assert threading.active_count() == threads


def test_an_error_comes_in_its_place():
    items = read_ahead([iter([1]), (1 // number for number in (1, 0)), iter([3])], 4)
    assert [next(items), next(items)] == [1, 1]
    with pytest.raises(ZeroDivisionError):
        next(items)
