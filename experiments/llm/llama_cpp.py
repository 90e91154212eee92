"""Runs llama.cpp's programs."""

import subprocess
from typing import Any

TRIES = 20


def llama(program: str, *arguments: Any, until: str = "") -> str:
    """All that it prints, which must reach the text `until`.

    On a busy machine a program can exit before its logging thread is done. It is then run again.
    """
    words = [f"llama-{program}", *map(str, arguments)]
    for _ in range(TRIES):
        done = subprocess.run(words, capture_output=True, text=True, errors="replace")
        if done.returncode:
            break
        if until in (printed := done.stdout + done.stderr):
            return printed
    raise RuntimeError(f"{' '.join(words)} did not finish: {done.stderr[-2000:]}")
