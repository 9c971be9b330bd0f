"""Sets as integers, against Python's own sets."""

from random import Random

import pytest

from p2pfountain.formats.manifest import MAX_SEGMENTS
from p2pfountain.runtime import bits


@pytest.mark.parametrize("seed", range(20))
def test_each_form_has_the_same_members(seed):
    random = Random(seed)
    numbers = [random.randrange(random.choice([10, 3000])) for _ in range(random.randrange(60))]
    made = bits.of(numbers)
    assert made == sum(1 << number for number in set(numbers))
    assert list(bits.members(made)) == sorted(set(numbers))
    assert sum(bits.span(*run) for run in bits.runs(made)) == made
    pieces = list(bits.pieces(made, 16))
    assert sum(int.from_bytes(bitmap, "little") << first for first, bitmap in pieces) == made
    assert all(0 < len(bitmap) <= 16 for _, bitmap in pieces)


def test_a_set_as_large_as_a_share_is_not_built_by_an_operation_on_it_for_each_member():
    class Member(int):
        def __rlshift__(self, other):
            raise AssertionError("a shift by a member costs time in proportion to the whole set")

    made = bits.of(map(Member, range(1, MAX_SEGMENTS, 2)))
    assert made == int("10" * (MAX_SEGMENTS // 2), 2)
    assert sum(1 for _ in bits.members(made)) == MAX_SEGMENTS // 2
