"""Sizes past which input is refused, before it can exhaust memory."""

from adaprox.core.errors import InputError

MAX_FEATURE_BITS = 28
MAX_FEATURES = 2**MAX_FEATURE_BITS
MAX_CLASSES = 10_000
MAX_COLUMNS = 100_000
MAX_LINE_LENGTH = 2**26
MAX_ENTRIES = 2**31 - 1  # of one matrix: its cells if dense, its non-zeros if sparse


def check_entries(count: int, subject: str, remedy: str) -> None:
    if count > MAX_ENTRIES:
        raise InputError(
            f"{subject} would hold {count:,} numbers, and the limit is {MAX_ENTRIES:,}; {remedy}"
        )
