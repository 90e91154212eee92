"""A file's text, whatever its encoding and line ends."""

import io
import re
from collections.abc import Iterator
from pathlib import Path

from adaprox.core.errors import InputError
from adaprox.data.files import BLOCK_SIZE, first_bytes, open_binary
from adaprox.data.limits import MAX_LINE_LENGTH

_CERTAIN = ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")  # by a mark, or by zeros
_CODE_PAGES = (*(f"cp{page}" for page in (*range(1250, 1257), 874, 932, 949)), "gb18030", "big5")


def find_encoding(path: Path, declared: str | None, usual: str | None = None) -> str:
    """That of a byte-order mark; else the declared one, UTF-8, the `usual` one or a guess."""
    import chardet  # the estimators read no files, and do without it

    lines = first_bytes(path, 4 * BLOCK_SIZE).splitlines(keepends=True)
    telling = b"".join(line for line in lines if not line.isascii() or b"\0" in line)
    fits = chardet.detect_all(
        telling, True, include_encodings=("utf-8", *_CERTAIN, *_CODE_PAGES), compat_names=False
    )
    # A table has few words to go by, so a code page must fit twice as well as the commonest.
    best = max(fits, key=lambda fit: fit["confidence"] * (1 + (fit["encoding"] == "cp1252")))
    if best["encoding"] in _CERTAIN:
        return best["encoding"]
    # A few stray bytes in UTF-8 are damage, which is later refused with its line.
    signs = re.sub(r"[\0-\x7f]+", "", telling.decode(errors="replace"))
    is_utf8 = signs.count("\ufffd") <= len(signs) / 2
    return declared or ("utf-8" if is_utf8 else usual or best["encoding"] or "utf-8")


def text_blocks(path: Path, encoding: str, least: int = 0) -> Iterator[tuple[int, str]]:
    """Runs of whole lines, each ending in a line feed, with the number of the first."""
    line = 1
    with open_binary(path) as file, io.TextIOWrapper(file, encoding, "surrogateescape") as text:
        try:
            while block := text.read(max(BLOCK_SIZE, least)):
                block += (rest := text.readline(MAX_LINE_LENGTH + 1))
                block = block.removeprefix("\ufeff") + "\n" * (block[-1] != "\n")
                if len(rest) > MAX_LINE_LENGTH:
                    line += block.count("\n") - 1
                    raise InputError(
                        f"{path}, line {line}: longer than the limit of "
                        f"{MAX_LINE_LENGTH:,} characters"
                    )
                if not block.isascii() and (stray := re.search("[\udc80-\udcff]", block)):
                    line += block.count("\n", 0, stray.start())
                    raise UnicodeError
                yield line, block
                line += block.count("\n")
        except UnicodeError:
            raise InputError(
                f"{path}, line {line}: not valid {encoding}; mend the file or set `encoding`"
            ) from None


def text_lines(path: Path, encoding: str) -> Iterator[str]:
    for _, block in text_blocks(path, encoding):
        yield from io.StringIO(block)
