"""ResNet-18 as a function of timm's own weights, which it takes from the Hugging Face hub."""

from typing import Any

import jax
import jax.numpy as jnp
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file

REPOSITORY, STAGES, EPSILON = "timm/resnet18.a1_in1k", 4, 1e-5


def pretrained(stages: int = STAGES) -> dict[str, Any]:
    """With fewer stages, the head reads only its first inputs."""
    stored = load_file(hf_hub_download(REPOSITORY, "model.safetensors"))
    later = tuple(f"layer{stage + 1}" for stage in range(stages, STAGES))
    stored["fc.weight"] = stored["fc.weight"][:, : 32 * 2**stages]
    return {k: jnp.asarray(x) for k, x in stored.items() if x.ndim and not k.startswith(later)}


def logits(params: dict[str, Any], images: jax.Array) -> jax.Array:
    """The images are (batch, colours, height, width), as in PyTorch."""

    def normed(x: jax.Array, convolution: str, norm: str, stride: int = 1) -> jax.Array:
        kernel, axes = params[f"{convolution}.weight"], ("NHWC", "OIHW", "NHWC")
        padding = [(kernel.shape[-1] // 2,) * 2] * 2
        x = jax.lax.conv_general_dilated(x, kernel, (stride,) * 2, padding, dimension_numbers=axes)
        gain = params[f"{norm}.weight"] * jax.lax.rsqrt(params[f"{norm}.running_var"] + EPSILON)
        return (x - params[f"{norm}.running_mean"]) * gain + params[f"{norm}.bias"]

    x = jax.nn.relu(normed(images.transpose(0, 2, 3, 1), "conv1", "bn1", 2))
    padding = (0, 0), (1, 1), (1, 1), (0, 0)
    x = jax.lax.reduce_window(x, -jnp.inf, jax.lax.max, (1, 3, 3, 1), (1, 2, 2, 1), padding)
    for block in sorted({name[:8] for name in params if name.startswith("layer")}):
        stride = 2 if f"{block}.downsample.0.weight" in params else 1
        y = jax.nn.relu(normed(x, f"{block}.conv1", f"{block}.bn1", stride))
        if stride == 2:
            x = normed(x, f"{block}.downsample.0", f"{block}.downsample.1", stride)
        x = jax.nn.relu(x + normed(y, f"{block}.conv2", f"{block}.bn2"))
    return x.mean((1, 2)) @ params["fc.weight"].T + params["fc.bias"]
