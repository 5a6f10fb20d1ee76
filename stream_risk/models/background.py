"""Kernels on a second thread, which run ahead of the Python that uses their results."""

import struct
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from stream_risk.models.base import Floats

_FIRST, _MOST = 8, 512
_THREAD = ThreadPoolExecutor(1, "fits")


def rows_of(
    work: Callable[[NDArray[np.int64]], Floats], jobs: NDArray[np.int64]
) -> Iterator[tuple[float, ...]]:
    """A row for each job, in order. The work begins at once."""
    parts, start, size = [], 0, _FIRST
    while start < len(jobs):
        parts.append(jobs[start : start + size])
        # Small at first, for an early row; then larger, as the thread must wait for the GIL between parts.
        start, size = start + size, min(_MOST, size + size // 2)
    return chain.from_iterable(map(_tuples, _THREAD.map(work, parts)))


def _tuples(rows: Floats) -> Iterator[tuple[float, ...]]:
    return struct.iter_unpack(f"{rows.shape[1]}d", rows.data)
