"""Tells whether an array has changed, without a copy of it."""

import zlib

import numpy as np

from fd_bddc.common.arrays import Floats


def fingerprint(values: Floats) -> bytes:
    """Stands in for a copy that would only show whether an array has changed.

    It is a CRC-32 of each 64 KiB. SHA-256 is eight times as slow without instructions of its own.
    """
    data, block = np.ravel(values).view(np.uint8).data, 1 << 16
    return b"".join(zlib.crc32(data[start:start + block]).to_bytes(4, "little")
                    for start in range(0, len(data), block))
