"""auto-round and llm-compressor, and the divergence of a folder that transformers loads."""

import tempfile
from pathlib import Path
from typing import Any

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer


def _loaded(name: str | Path) -> Any:
    return AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)


def auto_round(name: str, kind: str, rows: list[list[int]], out: Path) -> None:
    """With no tuning, as its manual advises for GGUF."""
    from auto_round import AutoRound

    options = {"iters": 0, "nsamples": len(rows), "seqlen": len(rows[0]), "device_map": "cpu"}
    options |= {"scheme": f"GGUF:{kind.upper()}", "dataset": [torch.tensor([row]) for row in rows]}
    with tempfile.TemporaryDirectory(dir=out.parent) as folder:
        # It cannot export the buffers in GPT-2's own file, which a new copy lacks.
        copy, tokenizer = f"{folder}/{Path(name).name}", AutoTokenizer.from_pretrained(name)
        for each in tokenizer, AutoModelForCausalLM.from_pretrained(name):
            each.save_pretrained(copy)
        AutoRound(copy, tokenizer, **options).quantize_and_save(folder, format=f"gguf:{kind}")
        [file] = Path(folder).rglob("*.gguf")
        file.rename(out)


def compressed_by(model: Any, tokenizer: Any, modifier: Any, rows: list[list[int]]) -> Any:
    import datasets
    from llmcompressor import oneshot

    rows_given = {"input_ids": rows, "attention_mask": [[1] * len(row) for row in rows]}
    return oneshot(
        model=model,
        tokenizer=tokenizer,
        dataset=datasets.Dataset.from_dict(rows_given),
        recipe=modifier,
        num_calibration_samples=len(rows),
        max_seq_length=len(rows[0]),
    )


def gptq(name: str, group_size: int, rows: list[list[int]], out: Path) -> None:
    """llm-compressor's W4A16, with its default ordering of the inputs."""
    from llmcompressor.modifiers.quantization import GPTQModifier

    weights = {"num_bits": 4, "symmetric": True, "strategy": "group", "group_size": group_size}
    groups = {"kernels": {"targets": ["Linear"], "weights": weights}}
    modifier = GPTQModifier(config_groups=groups, ignore=["lm_head"])
    model = compressed_by(_loaded(name), AutoTokenizer.from_pretrained(name), modifier, rows)
    model.to(torch.bfloat16).save_pretrained(out, save_compressed=True)


@torch.no_grad()
def divergences(name: str, folder: Path, texts: list[list[list[int]]]) -> list[float]:
    """As llama.cpp measures them, on the later half of each row."""
    models = _loaded(name), _loaded(folder)

    def of_row(row: list[int]) -> float:
        ids = torch.tensor([row])
        p, q = (model(ids).logits[0, len(row) // 2 : -1].log_softmax(-1) for model in models)
        return float((p.exp() * (p - q)).sum(-1).mean())

    return [sum(map(of_row, rows)) / len(rows) for rows in texts]
