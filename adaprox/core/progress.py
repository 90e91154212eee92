"""How far a long job has come, on standard error."""

import sys
import time

from adaprox.core.system.console_text import printable


class Progress:
    """One line that is rewritten on a terminal, and else a line for each tenth of the work."""

    def __init__(self, job: str, total: float, is_shown: bool = True) -> None:
        self._job, self._total, self._is_shown = job, total, is_shown
        self._done, self._began = 0.0, time.monotonic()

    def advance(self, amount: float = 1, note: str = "") -> None:
        before, self._done = self._done / self._total, self._done + amount
        share, seconds = self._done / self._total, time.monotonic() - self._began
        left = f"{_clock(seconds * (1 / share - 1))} left" if share < 1 else _clock(seconds)
        line = ", ".join(filter(None, [f"{self._job}: {share:.0%}", left, printable(note)]))
        if self._is_shown and sys.stderr.isatty():
            print(f"\r\x1b[K{line}", end="\n" * (share >= 1), file=sys.stderr, flush=True)
        elif self._is_shown and int(10 * share) > int(10 * before):
            print(line, file=sys.stderr, flush=True)


def _clock(seconds: float) -> str:
    return "{}:{:02}".format(*divmod(round(seconds), 60))
