"""Language models: a checkpoint in, a plain tree of weights, and a runtime's file out.

It needs the `llm` extra, and no PyTorch.
"""

from adaprox.llm.checkpoints import load, save
from adaprox.llm.model import Model

__all__ = ["Model", "load", "save"]
