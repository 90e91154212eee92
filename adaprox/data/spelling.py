"""What people mean by the way that they spell a word or a number."""

import re
import unicodedata

MISSING = frozenset({"", "?", "-", ".", "na", "n/a", "#n/a", "nan", "null", "none"})
# What a spreadsheet shows in place of a number that it could not work out.
NO_NUMBER = MISSING | {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "–", "—"}

_NUMBER = r"[-+]?(inf(inity)?|(?=\{0}?\d)([1-9]\d?\d?([{1} ']\d\d\d)+|\d*)(\{0}\d*)?(e[-+]?\d+)?)"
_NUMBERS = {".": re.compile(_NUMBER.format(".", ",")), ",": re.compile(_NUMBER.format(",", "."))}
_TO_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_CURRENCY = re.compile(r"[a-z]{0,2}\$|[£¥\u20a0-\u20bf]|usd|eur|gbp|chf|jpy|kr\b|zł|kč")

# Ideographs and kana are a word each, since no spaces part them. \w lacks Indic vowel signs.
_UNSPACED = r"\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf"(?:[^\W{_UNSPACED}]+|[\u0900-\u0963\u0970-\u0eff])+|[{_UNSPACED}]")
# So are emoji and currency signs, and the letters of Thai, Lao, Burmese and Khmer.
EMOJI = r"\u2600-\u27bf\u2b50\U0001f000-\U0001f3fa\U0001f400-\U0001faff"
_ALONE = rf"{_UNSPACED}\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff{EMOJI}$£¥€"
_TOKEN = re.compile(rf"(?:[^\W{_ALONE}]+|[\u0900-\u0963\u0970-\u0dff])+|[{_ALONE}]")
_ASCII_TOKEN = re.compile(r"\w+|\$", re.ASCII)


def fold(text: str) -> str:
    """The text without the differences of case, spacing and Unicode form that mean nothing."""
    return respaced(text).casefold()


def respaced(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).replace("−", "-").split())


def split_words(text: str) -> list[str]:
    return _WORD.findall(fold(text))


def split_tokens(text: str) -> list[str]:
    """The words, and the signs that stand for one."""
    return _ASCII_TOKEN.findall(text.lower()) if text.isascii() else _TOKEN.findall(fold(text))


def parse_number(cell: str, decimal: str = ".") -> float | None:
    """The number in a cell that uses this decimal mark and may group its thousands."""
    cell = fold(cell)
    return float(cell.translate(_TO_PLAIN[decimal])) if _NUMBERS[decimal].fullmatch(cell) else None


def parse_amount(cell: str, decimal: str = ".") -> float | None:
    """A number, also as a spreadsheet shows one: `$1,250.00`, `12.5%`, or `(3.5)` for −3.5."""
    if len(cell) > 400:
        return None
    if (plain := parse_number(cell, decimal)) is not None:
        return plain
    text = _CURRENCY.sub("", fold(cell).replace("’", "'"), count=1).strip()
    if negative := re.fullmatch(r"\((.*)\)", text):
        text = "-" + negative[1].strip()
    number = parse_number(re.sub(r"^([-+]) | ?%$", r"\1", text), decimal)
    return number / 100 if number is not None and text.endswith("%") else number


def currency_of(cell: str) -> str | None:
    found = _CURRENCY.search(fold(cell))
    return found and found[0]


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def is_amount(cell: str) -> bool:
    return parse_amount(cell, ".") is not None or parse_amount(cell, ",") is not None
