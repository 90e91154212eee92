"""llm-compressor's SparseGPT and GPTQ, on the kernels of our GPT-2.

Its last release with SparseGPT is 0.14.
"""

from typing import Any

import jax
import llmcompressor.modifiers.pruning
import numpy as np
import torch
from llmcompressor.modifiers.quantization import GPTQModifier
from transformers import AutoTokenizer, GPT2Config, GPT2LMHeadModel

from experiments import gpt2
from experiments.llm.peers import compressed_by


def modifier(goal: str) -> Any:
    where = {"targets": ["Linear"], "ignore": ["lm_head"]}
    if goal.endswith("-bit"):
        weights = {"num_bits": int(goal[0]), "symmetric": False, "strategy": "channel"}
        groups = {"kernels": {"targets": ["Linear"], "weights": weights}}
        return GPTQModifier(config_groups=groups, ignore=["lm_head"])
    pruning: Any = llmcompressor.modifiers.pruning
    if goal == "2:4":
        return pruning.SparseGPTModifier(sparsity=0.5, mask_structure=goal, **where)
    return pruning.SparseGPTModifier(sparsity=int(goal[:-1]) / 100, **where)


def in_torch(params: Any) -> Any:
    """It compresses only `Linear` layers, so those take the place of GPT-2's `Conv1D`."""
    (words, width), layers = params["words"].shape, len(params["blocks"])
    sizes = {"vocab_size": words, "n_embd": width, "n_layer": layers}
    config = GPT2Config.from_pretrained(gpt2.REPOSITORY, **sizes, n_head=width // gpt2.HEAD_SIZE)
    config.name_or_path = gpt2.REPOSITORY  # llm-compressor looks it up again
    model = GPT2LMHeadModel(config).eval()
    arrays = {"wte.weight": params["words"], "wpe.weight": params["places"]}
    for name, part in [("ln_f", params["norm"]), *_parts(params)]:
        if "kernel" in part:
            model.transformer.set_submodule(name, torch.nn.Linear(*part["kernel"].shape))
        weight = part["kernel"].T if "kernel" in part else part["scale"]
        arrays |= {f"{name}.weight": weight, f"{name}.bias": part["bias"]}
    model.transformer.load_state_dict({k: torch.tensor(np.array(x)) for k, x in arrays.items()})
    return model


def _parts(params: Any) -> list[tuple[str, Any]]:
    blocks = enumerate(params["blocks"])
    return [(f"h.{i}.{name}", block[k]) for i, block in blocks for k, name in gpt2.PARTS.items()]


def compressed(params: Any, batches: list[Any], goal: str) -> Any:
    rows = np.concatenate([tokens for tokens, _ in batches]).tolist()
    tokenizer = AutoTokenizer.from_pretrained(gpt2.REPOSITORY)
    model = compressed_by(in_torch(params), tokenizer, modifier(goal), rows)
    found = jax.tree.map(lambda x: x, params)
    for name, part in _parts(found):
        if "kernel" in part:
            part["kernel"] = model.transformer.get_submodule(name).weight.detach().numpy().T
    return found
