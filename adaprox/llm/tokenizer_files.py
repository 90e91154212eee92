"""A folder's `tokenizer.json`, with what transformers adds to it from the files beside it.

`gguf.SpecialVocab` reads these too, but misses the tokens that only those files declare.
"""

import json
from pathlib import Path
from typing import Any

import gguf
from tokenizers import AddedToken, Tokenizer

from adaprox.core.errors import InputError
from adaprox.llm.json_files import optional_json, read_json
from adaprox.llm.vocabulary import add_vocabulary

ROLES = "bos", "eos", "unk", "pad"
TOKEN_OPTIONS = "single_word", "lstrip", "rstrip", "normalized", "special"


class TokenizerFiles:
    def __init__(self, folder: Path, config: dict[str, Any], size: int) -> None:
        """`config` is the model's, and `size` the rows of its table."""
        if not (path := folder / "tokenizer.json").exists():
            raise InputError(
                f"{folder} has no tokenizer.json: save its tokenizer again with transformers, "
                "or convert the model to a GGUF file of floats first"
            )
        self._folder, self._config, self._size = folder, config, size
        self._settings = optional_json(folder / "special_tokens_map.json")
        self._settings |= optional_json(folder / "tokenizer_config.json")
        try:
            self.tokenizer = Tokenizer.from_str(json.dumps(read_json(path)))
        except Exception as error:  # tokenizers raises no narrower class
            raise InputError(f"{path} holds no tokenizer: {error}") from None
        self.tokenizer.no_truncation()
        self.tokenizer.no_padding()
        self._add_declared_tokens()

    def _add_declared_tokens(self) -> None:
        listed = optional_json(self._folder / "added_tokens.json")
        declared = {id: {"content": token} for token, id in listed.items()}
        declared |= {int(k): x for k, x in self._settings.get("added_tokens_decoder", {}).items()}
        known = self.tokenizer.get_added_tokens_decoder()
        for id in sorted(declared.keys() - known.keys()):
            content = declared[id]["content"]
            options = {key: x for key, x in declared[id].items() if key in TOKEN_OPTIONS}
            self.tokenizer.add_tokens([AddedToken(content, **options)])
            if (found := self.tokenizer.token_to_id(content)) != id:
                raise InputError(
                    f"the files of {self._folder} give the token {content!r} two ids, {found} and "
                    f"{id}: save its tokenizer again with transformers"
                )

    def id_of(self, role: str) -> int | None:
        """The tokenizer's settings come before the model's, which may list several."""
        token, ids = self._settings.get(f"{role}_token"), self._config.get(f"{role}_token_id")
        content = token["content"] if isinstance(token, dict) else token
        named = self.tokenizer.token_to_id(content) if content else None
        candidates = [named, *(ids if isinstance(ids, list) else [ids])]
        return next((id for id in candidates if id in range(self._size)), None)

    def adds(self, role: str) -> bool:
        """Whether each text gets the token: `bos` before it, or `eos` after it."""
        id_at_end = self.tokenizer.encode("a").ids[0 if role == "bos" else -1]
        given = self._settings.get(f"add_{role}_token")
        return id_at_end == self.id_of(role) if given is None else bool(given)

    def describe(self, writer: gguf.GGUFWriter) -> None:
        add_vocabulary(writer, json.loads(self.tokenizer.to_str()), self._size)
        for role in ROLES:
            if (id := self.id_of(role)) is not None:
                getattr(writer, f"add_{role}_token_id")(id)
        writer.add_add_bos_token(self.adds("bos"))
        writer.add_add_eos_token(self.adds("eos"))
        if templates := self._chat_templates():
            writer.add_chat_template(templates)

    def _chat_templates(self) -> Any:
        """As in transformers, those in files of their own win."""
        files = {"default": self._folder / "chat_template.jinja"}
        files |= {x.stem: x for x in self._folder.glob("additional_chat_templates/*.jinja")}
        own = [
            {"name": name, "template": path.read_text(encoding="utf-8")}
            for name, path in files.items()
            if path.exists()
        ]
        settings = optional_json(self._folder / "chat_template.json") | self._settings
        return own or settings.get("chat_template")
