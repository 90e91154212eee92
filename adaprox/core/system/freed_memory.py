"""Hands memory that has been freed back to the system."""

import ctypes
import sys


def release_freed_memory() -> None:
    """glibc keeps what each of XLA's threads has freed for that thread, which doubles a peak."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
