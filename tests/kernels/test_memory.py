import numpy as np

from p2pfountain.kernels.memory import borrow


def test_borrowed_memory_is_lent_again_only_when_its_last_view_is_gone():
    def address(view):
        return np.frombuffer(view, np.uint8).ctypes.data

    first = borrow(3 << 20)
    where, corner = address(first), np.frombuffer(first, np.uint8).reshape(3, -1)[1, :5]
    del first
    second = borrow(3 << 20)
    assert address(second) != where
    del corner
    assert address(borrow(4 << 20)) == where
