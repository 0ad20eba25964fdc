"""The ordered parallel map."""

import threading
from itertools import count

import pytest

from rdexfer.parallel import ordered_map


def test_results_keep_their_order_when_a_later_call_ends_first():
    second_done = threading.Event()

    def work(number):
        if number == 0:
            assert second_done.wait(30)
        second_done.set()
        return number * 2

    assert list(ordered_map(work, range(9), threads=2, ahead=3, name="t")) == list(range(0, 18, 2))


def test_input_is_taken_only_a_few_items_ahead_and_no_thread_is_left():
    items = count()
    results = ordered_map(str, items, threads=2, ahead=3, name="bounded")
    assert (next(results), next(items)) == ("0", 4)
    results.close()
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("bounded")]


def test_an_error_comes_in_its_place():
    results = ordered_map(int, ["1", "x", "3"], threads=2, ahead=5, name="t")
    assert next(results) == 1
    with pytest.raises(ValueError, match="'x'"):
        next(results)
