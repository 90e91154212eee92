"""Four kinds of text to score on, and a varied one for the peers to calibrate on."""

import gzip
import inspect
import itertools
from pathlib import Path

from adaprox.data.public.download import find_local
from experiments.reuters_stories import single_topic_stories

SCORED_MODULES = "argparse", "difflib", "shutil", "statistics", "zipfile", "smtplib"
CALIBRATION_MODULES = "calendar", "logging", "tarfile", "fractions", "csv", "threading"
PIECE = 1500  # characters


def scored() -> dict[str, str]:
    kinds = wikipedia("test"), _code(SCORED_MODULES), _news(1), _messages()[-60_000:]
    names = "wiki", "code", "news", "messages"
    return {name: "".join(_pieces(text, 12)) for name, text in zip(names, kinds, strict=True)}


def calibration() -> str:
    """Of the same kinds, which favours the peers, but with no line of the scored texts' sources."""
    kinds = wikipedia("valid"), _code(CALIBRATION_MODULES), _news(0), _messages()[:60_000]
    return "\n\n".join(itertools.chain(*zip(*(_pieces(text, 14) for text in kinds), strict=True)))


def _pieces(text: str, count: int) -> list[str]:
    """From the middles of so many equal parts."""
    starts = (len(text) * (2 * i + 1) // (2 * count) for i in range(count))
    return [text[start : start + PIECE] for start in starts]


def _file(name: str) -> Path:
    if not (path := find_local(name)):
        raise SystemExit(f"put {name} in the folder that ADAPROX_DATA names")
    return path


def wikipedia(split: str) -> str:
    return gzip.decompress(_file(f"wikitext2/{split}.txt.gz").read_bytes()).decode()


def _code(modules: tuple[str, ...]) -> str:
    """From Python's standard library."""
    return "".join(inspect.getsource(__import__(name)) for name in modules)


def _news(split: int) -> str:
    return "\n\n".join(single_topic_stories(90)[split].texts)


def _messages() -> str:
    lines = _file("sms_spam/SMSSpamCollection").read_text(encoding="utf-8").splitlines()
    return "\n".join(line.partition("\t")[2] for line in lines)
