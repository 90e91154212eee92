"""The second choice of a step: how gradients become a point to aim at."""

from typing import Literal, TypeAlias

RuleName: TypeAlias = Literal["mirror_descent", "dual_averaging", "ftrl_proximal"]
