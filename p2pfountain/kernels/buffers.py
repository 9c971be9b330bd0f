"""The buffers that the kernels take, and the exceptions with which they reject an argument."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias, cast

if TYPE_CHECKING:
    from array import array
    from mmap import mmap

    import numpy as np
    from numpy.typing import NDArray

Buffer: TypeAlias = "bytes | bytearray | memoryview | mmap | array[int] | NDArray[np.uint8]"

ARGUMENT_ERRORS = (ValueError, TypeError, OverflowError, BufferError)


def bytes_of(buffer: Buffer) -> memoryview:
    """A flat view of a contiguous buffer, whatever its shape and item type."""
    view = memoryview(cast(bytes, buffer))
    if not view.nbytes:  # `cast` refuses a shape with a zero in it
        return memoryview(b"" if view.readonly else bytearray())
    return view.cast("B")
