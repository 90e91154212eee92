"""A checkpoint as transformers saves it: `config.json`, safetensors and `tokenizer.json`."""

import copy
import functools
import json
import re
from pathlib import Path
from typing import Any

import gguf
import numpy as np
from huggingface_hub import snapshot_download
from huggingface_hub.errors import HfHubHTTPError
from safetensors import SafetensorError, safe_open
from tokenizers import Tokenizer

from adaprox.core.errors import InputError
from adaprox.llm.config import architecture_of
from adaprox.llm.gguf_keys import add_architecture
from adaprox.llm.gguf_reading import FLOATS
from adaprox.llm.json_files import read_json
from adaprox.llm.tokenizer_files import TokenizerFiles

# What a runtime needs beside the config and the weights. None of it is code.
SIDE_FILES = (
    *("tokenizer.json", "tokenizer_config.json", "tokenizer.model", "special_tokens_map.json"),
    *("added_tokens.json", "vocab.json", "merges.txt", "generation_config.json"),
    *("chat_template.jinja", "chat_template.json", "additional_chat_templates/*.jinja"),
)
DTYPES = FLOATS | {"F64": np.float64}
WEIGHTS, INDEX = "model.safetensors", "model.safetensors.index.json"
BUFFERS = re.compile(r".*\.(attn\.bias|attn\.masked_bias|rotary_emb\.inv_freq)")  # no weights


class Folder:
    def __init__(self, path: Path, repository: str | None = None) -> None:
        """From a `repository` of the hub, the weights are fetched only once they are needed."""
        self.path, self._repository = path, repository
        self.config = read_json(path / "config.json")
        self.architecture = architecture_of(self.config)

    @classmethod
    def named(cls, name: str) -> "Folder":
        if Path(name).is_dir():
            return cls(Path(name))
        return cls(_downloaded(name, ["config.json", INDEX, *SIDE_FILES]), name)

    def tensors(self) -> dict[str, Any]:
        found, model = {}, self.architecture
        for name, x in self._stored():
            ours = self.our_name(name)
            found[ours] = x.T if self.is_transposed(ours) else x
        head = found.pop("output.weight", None) if model.is_tied else None
        if head is not None and not np.array_equal(
            found.setdefault("token_embd.weight", head), head
        ):
            raise InputError(
                "config.json has tie_word_embeddings, but the head is not the table. If the head "
                "was trained apart, set that key to false"
            )
        return found

    def our_name(self, name: str) -> str:
        [family] = (k for k, v in gguf.MODEL_ARCH_NAMES.items() if v == self.architecture.family)
        # It is the same in each layer, and the map of all would be slow to make.
        layer = re.search(r"\.(\d+)\.|$", name)[1] or "0"  # type: ignore[index]
        first = name.replace(f".{layer}.", ".0.")
        found = gguf.get_tensor_name_map(family, 1).get_name(first, (".weight", ".bias"))
        return found.replace(".0.", f".{layer}.") if found else name

    def is_transposed(self, our_name: str) -> bool:
        """GPT-2 stores its blocks' kernels as (inputs, outputs)."""
        return self.architecture.family == "gpt2" and our_name.startswith("blk.")

    def shards(self) -> list[Path]:
        names, folder = [WEIGHTS], self.path
        if (folder / INDEX).exists() and not (folder / WEIGHTS).exists():
            names = sorted(set(read_json(folder / INDEX).get("weight_map", {}).values()))
        if self._repository:
            _downloaded(self._repository, names, revision=folder.name)
        for name in names:
            if Path(name).name != name or not (folder / name).is_file():
                hint = ". Pickles, such as pytorch_model.bin, are never loaded" * (name == WEIGHTS)
                raise InputError(f"{self._repository or folder} lacks the file {name!r}{hint}")
        return [folder / name for name in names]

    def stored_names(self) -> dict[str, Path]:
        return {name: path for path in self.shards() for name in _opened(path).keys()}  # noqa: SIM118

    def _stored(self) -> Any:
        for path in self.shards():
            yield from _mapped(path).items()

    @functools.cached_property
    def _tokenizer_files(self) -> TokenizerFiles:
        return TokenizerFiles(self.path, self.config, self.architecture.vocabulary)

    def tokenizer(self) -> Tokenizer:
        """A copy, as users turn on padding, which must not change what is saved."""
        return copy.deepcopy(self._tokenizer_files.tokenizer)

    def special_ids(self) -> tuple[int | None, int | None]:
        files = self._tokenizer_files
        return files.id_of("bos") if files.adds("bos") else None, files.id_of("eos")

    def describe(self, writer: gguf.GGUFWriter) -> None:
        writer.add_name(Path(self._repository or self.path.resolve()).name)
        add_architecture(writer, self.architecture)
        self._tokenizer_files.describe(writer)


def _opened(path: Path) -> Any:
    try:
        return safe_open(path, "numpy")
    except SafetensorError as error:
        raise InputError(f"{path} is damaged, or was not downloaded whole: {error}") from None


def _mapped(path: Path) -> dict[str, np.ndarray]:
    """safetensors checks the file, and would then copy each tensor."""
    file, found = _opened(path), {}
    data = np.memmap(path, np.uint8, "r")
    start = 8 + int(data[:8].view("<u8")[0])
    header = json.loads(data[8:start].tobytes())
    for name in (name for name in file.keys() if not BUFFERS.fullmatch(name)):  # noqa: SIM118
        (first, last), kind = header[name]["data_offsets"], header[name]["dtype"]
        if kind not in DTYPES:
            raise InputError(f"{name!r} is of {kind}, so the model is quantised already")
        found[name] = data[start + first : start + last].view(DTYPES[kind])
        found[name] = found[name].reshape(header[name]["shape"])
    return found


def _downloaded(name: str, files: list[str], revision: str | None = None) -> Path:
    try:
        return Path(snapshot_download(name, revision=revision, allow_patterns=files))
    except (OSError, ValueError, HfHubHTTPError) as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f"{name} is no file or folder, and the hub does not give it: {cause}"
        ) from None
