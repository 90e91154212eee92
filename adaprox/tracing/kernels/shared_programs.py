"""Compiles each distinct program once, so that a model's identical layers share theirs."""

from collections.abc import Callable
from typing import Any

import jax

# What is called back, or passed in as a constant, does not show in a program's text.
HIDDEN_PARTS = "callback", "jax.const"


class SharedPrograms:
    def __init__(self) -> None:
        self._by_text: dict[str, Callable[..., Any]] = {}

    def of(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`jax.jit(function)`, for arguments that always have the shapes of the first call's."""
        compiled = None

        def call(*arguments: Any) -> Any:
            nonlocal compiled
            compiled = compiled or self._compiled(function, arguments)
            return compiled(*arguments)

        return call

    def _compiled(self, function: Callable[..., Any], arguments: Any) -> Callable[..., Any]:
        lowered = jax.jit(function, keep_unused=True).lower(*arguments)
        text = f"{lowered.in_tree} {lowered.out_tree} {lowered.as_text()}"
        if text not in self._by_text or any(part in text for part in HIDDEN_PARTS):
            self._by_text[text] = lowered.compile()
        return self._by_text[text]
