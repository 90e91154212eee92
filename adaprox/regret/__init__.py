"""Play an optimiser against a sequence of losses, and set its regret beside its guarantee.

Examples:
    >>> import adaprox, jax.numpy as jnp
    >>> from adaprox import regret
    >>> box = adaprox.box(-1, 1)
    >>> game = regret.Game(lambda x, z: z * x, constraint=box)
    >>> optimizer = adaprox.adagrad(1.0, constraint=box, delta=0)
    >>> record = game.play(optimizer, 0.0, jnp.ones(4))
    >>> best = game.best_in_hindsight(record)
    >>> print(best, game.regret(record, best))
    -1.0 [1. 1. 1. 1.]
    >>> print(regret.bounds.adagrad(record, best, learning_rate=1.0)[-1])
    3.0
"""

from adaprox.regret import bounds
from adaprox.regret.game import Game, Record
from adaprox.regret.theory import Tuning, tuning

__all__ = ["Game", "Record", "Tuning", "bounds", "tuning"]
