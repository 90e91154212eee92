"""A tokenizer, from `tokenizer.json` to GGUF's metadata and back.

llama.cpp has two kinds of BPE. One works on bytes, after a split into words that it knows by name.
The other is SentencePiece's, which merges by the tokens' scores.
"""

import json
import re
from typing import Any

import gguf
from gguf import TokenType
from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, normalizers, processors
from tokenizers import pre_tokenizers as splits

from adaprox.core.errors import InputError

SPACE = "▁"
_REST = r"| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
_WORDS = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+"
_BYTES = splits.ByteLevel(add_prefix_space=False, use_regex=False)
_GPT2 = splits.ByteLevel(add_prefix_space=False)
SPLITS: dict[str, list[Any]] = {
    "gpt-2": [_GPT2],
    "smollm": [splits.Digits(individual_digits=True), _GPT2],
    "llama-bpe": [splits.Split(Regex(_WORDS + r"|\p{N}{1,3}" + _REST), "isolated"), _BYTES],
    "qwen2": [splits.Split(Regex(_WORDS + r"|\p{N}" + _REST), "isolated"), _BYTES],
}
WHOLE_WORDS = "llama-bpe"  # under this split, a word that is a token is not merged anew
UNKNOWN = (
    "the model's tokenizer is of no kind that is known here. Convert the model to a GGUF file of "
    "floats first, with llama.cpp's convert_hf_to_gguf.py"
)


def add_vocabulary(writer: gguf.GGUFWriter, given: dict[str, Any], size: int) -> None:
    """`given` is a `tokenizer.json`, and `size` the rows of the model's table."""
    model = given["model"]
    if not (merges := model.get("merges")):
        raise InputError(UNKNOWN)
    is_sentencepiece = bool(model.get("byte_fallback")) and SPACE in model["vocab"]
    tokens, types = _tokens_of(given, size, is_sentencepiece)
    if is_sentencepiece:
        ranks = {"".join(pair): rank for rank, pair in reversed(list(enumerate(merges)))}
        writer.add_token_scores([-float(ranks.get(token, len(merges))) for token in tokens])
        writer.add_add_space_prefix(_has_space_prefix(given))
    else:
        writer.add_token_merges([" ".join(pair) for pair in merges])
    writer.add_tokenizer_model("llama" if is_sentencepiece else "gpt2")
    writer.add_tokenizer_pre("default" if is_sentencepiece else _split_of(given))
    writer.add_token_list(tokens)
    writer.add_token_types(types)


def _tokens_of(given: dict[str, Any], size: int, has_bytes: bool) -> tuple[list[str], list[int]]:
    def type_of(token: str) -> TokenType:
        is_byte = has_bytes and re.fullmatch("<0x[0-9A-F]{2}>", token)
        return TokenType.BYTE if is_byte else TokenType.NORMAL

    found = {id: (token, type_of(token)) for token, id in given["model"]["vocab"].items()}
    for each in given.get("added_tokens") or ():
        kind = TokenType.CONTROL if each.get("special") else TokenType.USER_DEFINED
        is_unknown = has_bytes and each["content"] == given["model"].get("unk_token")
        found[each["id"]] = each["content"], TokenType.UNKNOWN if is_unknown else kind
    if max(found) >= size:
        raise InputError(f"the tokenizer has the id {max(found)}, and the model {size} tokens")
    entries = [found.get(id, (f"[PAD{id}]", TokenType.UNUSED)) for id in range(size)]
    return [token for token, _ in entries], [kind for _, kind in entries]


def _steps(given: dict[str, Any], stage: str) -> list[dict[str, Any]]:
    """Those of a stage, whether it has none, one or a sequence."""
    found = given.get(stage) or {}
    return found.get(f"{stage.replace('_', '')}s", [found] if found else [])


def _split_of(given: dict[str, Any]) -> str:
    def essence(step: dict[str, Any]) -> dict[str, Any]:
        return {"use_regex": True} | step | {"trim_offsets": None}

    own = list(map(essence, _steps(given, "pre_tokenizer")))
    # llama.cpp does not normalise. Most text is in NFC as it is.
    if all(step["type"] == "NFC" for step in _steps(given, "normalizer")):
        for name, steps in SPLITS.items():
            is_alike = own == [essence(json.loads(step.__getstate__())) for step in steps]
            if is_alike and bool(given["model"].get("ignore_merges")) <= (name == WHOLE_WORDS):
                return name
    raise InputError(UNKNOWN)


def _has_space_prefix(given: dict[str, Any]) -> bool:
    steps = [*_steps(given, "normalizer"), *_steps(given, "pre_tokenizer")]
    if not {step["type"] for step in steps} <= {"Prepend", "Replace", "Metaspace"}:
        raise InputError(UNKNOWN)
    return any(x["type"] != "Replace" and x.get("prepend_scheme") != "never" for x in steps)


def tokenizer_in(keys: dict[str, Any], first: int | None) -> Tokenizer:
    """From the keys under `tokenizer.ggml`. `first` is put before each text."""
    tokens, split = keys.get("tokens", []), keys.get("pre", "gpt-2")
    if keys.get("model") == "llama":
        found = _sentencepiece(keys)
    elif keys.get("model") == "gpt2" and split in SPLITS:
        ids, merges = {x: i for i, x in enumerate(tokens)}, [x.split(" ") for x in keys["merges"]]
        found = Tokenizer(
            models.BPE(ids, [*map(tuple, merges)], ignore_merges=split == WHOLE_WORDS)
        )
        found.pre_tokenizer, found.decoder = splits.Sequence(SPLITS[split]), decoders.ByteLevel()
    else:
        raise InputError(
            f"the file's tokenizer ({keys.get('model')}, {split}) is not built, so no text can be "
            "read. The model's own samples need none"
        )
    for token, kind in zip(tokens, keys.get("token_type", []), strict=False):
        if kind in (TokenType.CONTROL, TokenType.UNKNOWN, TokenType.USER_DEFINED):
            is_special = kind != TokenType.USER_DEFINED
            found.add_tokens([AddedToken(token, special=is_special, normalized=False)])
    if first is not None:
        start = {"id": "first", "ids": [first], "tokens": [tokens[first]]}
        found.post_processor = processors.TemplateProcessing("first $A", special_tokens=[start])
    return found


def _sentencepiece(keys: dict[str, Any]) -> Tokenizer:
    ids = {token: id for id, token in enumerate(keys["tokens"])}
    by_score = sorted(ids, key=lambda token: -keys["scores"][ids[token]])
    cuts = ((token[:i], token[i:]) for token in by_score for i in range(1, len(token)))
    merges = [(a, b) for a, b in cuts if a in ids and b in ids]
    found, has_prefix = (
        Tokenizer(models.BPE(ids, merges, byte_fallback=True)),
        keys.get("add_space_prefix", True),
    )
    prefix = [normalizers.Prepend(SPACE)] if has_prefix else []
    found.normalizer = normalizers.Sequence([*prefix, normalizers.Replace(" ", SPACE)])
    back = decoders.Replace(SPACE, " "), decoders.ByteFallback(), decoders.Fuse()
    found.decoder = decoders.Sequence([*back, decoders.Strip(" ", len(prefix), 0)])
    return found
