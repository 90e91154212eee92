"""The rules by name."""

import optax

from adaprox.rules import RuleName
from adaprox.rules.leaders import DualAveraging, FtrlProximal
from adaprox.rules.mirror_descent import MirrorDescent
from adaprox.rules.rule import Rule


def named_rule(rule: RuleName, learning_rate: optax.ScalarOrSchedule, penalty_once: bool) -> Rule:
    match rule:
        case "dual_averaging":
            return DualAveraging(learning_rate, penalty_once)
        case "ftrl_proximal":
            return FtrlProximal(learning_rate, penalty_once)
        case "mirror_descent" if penalty_once:
            raise ValueError("penalty_once needs the rule dual_averaging or ftrl_proximal")
        case "mirror_descent":
            return MirrorDescent(learning_rate)
    raise ValueError(f"rule must be mirror_descent, dual_averaging or ftrl_proximal, got {rule!r}")


def precondition(
    learning_rate: optax.ScalarOrSchedule,
    *,
    rule: RuleName = "mirror_descent",
    penalty_once: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Turn gradients and a metric into the point `v` that the step aims at.

    | rule | `v` | the penalty's weight |
    |---|---|---|
    | `"mirror_descent"` | `x_t − H_t⁻¹ η_t g_t` | `η_t` |
    | `"dual_averaging"` | `x_1 − H_t⁻¹ Σ η_s g_s` | `Σ η_s` |
    | `"ftrl_proximal"` | `H_t⁻¹ Σ ((H_s − H_{s−1}) x_s − η_s g_s)` | `Σ η_s` |

    Args:
        learning_rate: `η`, or a schedule. It weights each round's gradient and penalty.
        rule: a row of the table.
        penalty_once: weight the penalty by the mean of the `η_s`, not their sum.

    Examples:
        >>> import adaprox, jax.numpy as jnp, optax
        >>> opt = optax.chain(
        ...     adaprox.accumulate_time(),
        ...     adaprox.precondition(0.5, rule="ftrl_proximal"),
        ...     adaprox.to_updates(),
        ... )
        >>> x = jnp.zeros(2)
        >>> print(opt.update(jnp.array([1.0, -2.0]), opt.init(x), x)[0])
        [-0.5  1. ]
    """
    return named_rule(rule, learning_rate, penalty_once).piece()
