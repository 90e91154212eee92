"""A metric, a rule and a geometry, as the chain that they make."""

from dataclasses import dataclass
from typing import Any

import optax

from adaprox.geometry.combined_terms import Geometry
from adaprox.geometry.penalties import Penalties
from adaprox.geometry.proximal_step import project, proximal_step
from adaprox.geometry.terms import Constraints
from adaprox.geometry.to_updates import to_updates
from adaprox.metrics.accumulator import Accumulator
from adaprox.rules.rule import Rule


class Algorithm(optax.GradientTransformationExtraArgs):
    """A chain that remembers its recipe, from which the lazy path is derived."""

    recipe: "Recipe"


class NoOpOnZeroGradient(optax.GradientTransformationExtraArgs):
    """An optimiser that changes nothing of a weight with no gradient, so it is lazy as it is."""


@dataclass(frozen=True)
class Recipe:
    accumulator: Accumulator[Any]
    rule: Rule
    penalty: Penalties
    constraint: Constraints

    @property
    def geometry(self) -> Geometry:
        return Geometry().including(self.penalty, self.constraint)

    def chain(self, *solver: optax.GradientTransformationExtraArgs) -> Algorithm:
        Geometry().including(self.penalty, self.constraint)  # refuses an inexact pair now
        chain = optax.chain(
            self.accumulator.piece(),
            self.rule.piece(),
            proximal_step(self.penalty),
            project(self.constraint),
            *solver,
            to_updates(),
        )
        algorithm = Algorithm(chain.init, chain.update)
        algorithm.recipe = self
        return algorithm
