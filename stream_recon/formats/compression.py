"""Decoding compressed acquisitions."""

import struct

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.errors import ProtocolError
from stream_recon.model.records import Flag

_NHLBI_HEAD = struct.Struct("<QfB")
_ZFP_HEAD_BYTES = 12
_ZFP_FLOAT32_2D = 0b0110
# 16 values of 32 bits, and under 50 bits of exponent and markers.
_ZFP_LONGEST_BLOCK = 80


def decompress(payload: bytes, flags: int, coils: int, samples: int) -> Array:
    """The line (coil, sample)."""
    method = flags & Flag.COMPRESSED
    if method not in (Flag.ZFP_COMPRESSED, Flag.NHLBI_COMPRESSED):
        raise ProtocolError("an acquisition is compressed by an unknown method; only NHLBI and ZFP are supported")
    values = (_zfp if method == Flag.ZFP_COMPRESSED else _nhlbi)(payload, 2 * coils * samples)
    return np.ascontiguousarray(values, np.float32).ravel().view(np.complex64).reshape(coils, samples)


def _nhlbi(payload: bytes, expected: int) -> Array:
    """Two's complement integers of a fixed width, packed from the lowest bit up, and a scale."""
    count, scale, width = _NHLBI_HEAD.unpack_from(payload.ljust(_NHLBI_HEAD.size, b"\0"))
    packed = payload[_NHLBI_HEAD.size :]
    if count != expected or not 1 <= width <= 31 or len(packed) != -(-count * width // 8) or not scale > 0:
        raise ProtocolError(f"an NHLBI-compressed acquisition is damaged: {count} values of {width} bits")
    # Every value lies within the eight bytes that start at its first one.
    words = np.ndarray(len(packed), "<u8", packed + bytes(8), strides=(1,))
    first_bits = np.arange(count, dtype=np.uint64) * np.uint64(width)
    raised = words[first_bits >> np.uint64(3)] << (np.uint64(64 - width) - (first_bits & np.uint64(7)))
    with np.errstate(over="ignore"):
        return (raised.view(np.int64) >> (64 - width)).astype(np.float32) / np.float32(scale)


def _least_bits_of_a_block(payload: bytes) -> int:
    """A fixed rate pads every block. The mode follows 84 bits of header, in a short form or a long one."""
    mode = int.from_bytes(payload[:19], "little") >> 84
    short = mode & 0xFFF
    return 1 + ((mode >> 12) & 0x7FFF if short == 0xFFF else short if short < 2048 else 0)


def _zfp(payload: bytes, expected: int) -> Array:
    try:
        import zfpy
    except ImportError as error:
        raise ProtocolError("ZFP-compressed acquisitions need the extra: pip install '.[zfp]'") from error
    # libzfp trusts its input: check the size that the header claims, and let it never read past the end.
    described = int.from_bytes(payload[4:_ZFP_HEAD_BYTES], "little")
    nx, ny = (((described >> shift) & 0xFFFFFF) + 1 for shift in (4, 28))
    if not payload.startswith(b"zfp") or described & 0xF != _ZFP_FLOAT32_2D or nx * ny != expected:
        raise ProtocolError("a ZFP-compressed acquisition is damaged, or does not match its header")
    blocks = -(-nx // 4) * -(-ny // 4)
    least_bytes = blocks * _least_bits_of_a_block(payload) // 8
    if least_bytes > len(payload):
        raise ProtocolError(f"a ZFP-compressed acquisition is damaged: {len(payload)} bytes cannot hold its samples")
    longest_stream = 32 + least_bytes + blocks * _ZFP_LONGEST_BLOCK
    try:
        return zfpy.decompress_numpy(payload + bytes(max(longest_stream - len(payload), 0)))
    except (ValueError, RuntimeError, TypeError) as error:
        raise ProtocolError(f"a ZFP-compressed acquisition is damaged: {error}") from error
