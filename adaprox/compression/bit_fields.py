"""Small whole numbers, and sets of indices, in as few bytes as a simple code allows."""

import math

import numpy as np

MOST_DIGITS = 5  # in a field. Five ternary digits fill a byte


def to_fields(numbers: np.ndarray, width: int) -> np.ndarray:
    """Each number in `width` bits, the lowest bit first."""
    bits = np.empty((numbers.size, width), np.uint8)
    for bit in range(width):
        bits[:, bit] = (numbers.ravel() >> bit) & 1
    return np.packbits(bits, bitorder="little")


def from_fields(data: np.ndarray, width: int, count: int) -> np.ndarray:
    if data.shape != (math.ceil(width * count / 8),):
        raise ValueError(f"{data.size} bytes cannot hold {count} numbers of {width} bits")
    bits = np.unpackbits(data, count=width * count, bitorder="little").reshape(count, width)
    numbers = np.zeros(count, np.min_scalar_type(2**width))
    for bit in range(width):
        numbers |= bits[:, bit].astype(numbers.dtype) << bit
    return numbers


def _field_for(base: int) -> tuple[int, int]:
    """The digits in a field and its width, with the fewest bits for each digit."""
    fields = [(n, (base**n - 1).bit_length()) for n in range(1, MOST_DIGITS + 1)]
    return min(fields, key=lambda field: field[1] / field[0])


def to_digits(digits: np.ndarray, base: int) -> np.ndarray:
    together, width = _field_for(base)
    padded = np.pad(digits.ravel(), (0, -digits.size % together)).reshape(-1, together)
    return to_fields(padded @ base ** np.arange(together), width)


def from_digits(data: np.ndarray, base: int, count: int) -> np.ndarray:
    together, width = _field_for(base)
    fields = from_fields(data, width, math.ceil(count / together)).astype(np.int64)
    return (fields[:, None] // base ** np.arange(together) % base).ravel()[:count]


def _low_bits(count: int, size: int) -> int | None:
    """For the code of Elias and Fano. None if a bit for each index would be no longer."""
    low = max((size // max(count, 1)).bit_length() - 1, 0)
    return low if count * (low + 1) + (size >> low) + 16 < size else None


def to_places(flags: np.ndarray) -> np.ndarray:
    """A bit for each index; or, if few are set, their low bits and then the high ones in unary."""
    indices = np.flatnonzero(flags)
    if (low := _low_bits(len(indices), flags.size)) is None:
        return to_fields(flags.astype(np.uint8), 1)
    high = np.zeros(len(indices) + (flags.size >> low), np.uint8)
    high[(indices >> low) + np.arange(len(indices))] = 1
    return np.concatenate([to_fields(indices, low), to_fields(high, 1)])


def from_places(data: np.ndarray, count: int, size: int) -> np.ndarray:
    if (low := _low_bits(count, size)) is None:
        return from_fields(data, 1, size).astype(bool)
    first, second = np.split(data, [math.ceil(low * count / 8)])
    high = np.flatnonzero(from_fields(second, 1, count + (size >> low))) - np.arange(count)
    flags = np.zeros(size, bool)
    flags[(high << low) + from_fields(first, low, count).astype(np.int64)] = True
    return flags
