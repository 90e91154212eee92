"""Adaptive, proximal online optimisation for JAX, as Optax gradient transformations."""

from adaprox import lazy
from adaprox.algorithms.adagrad import adagrad, adagrad_da, ftrl_proximal
from adaprox.algorithms.full_matrix import full_matrix_adagrad
from adaprox.algorithms.gradient_descent import ogd, rda
from adaprox.geometry.constraints import box, l1_ball, l2_ball, simplex
from adaprox.geometry.interface import Constraint, Penalty
from adaprox.geometry.landing import to_updates
from adaprox.geometry.penalties import elastic_net, group_l2, group_linf, l1, l2, l2_squared, linf
from adaprox.geometry.pieces import project, proximal_step
from adaprox.geometry.solving import solve_iteratively
from adaprox.geometry.step import prox
from adaprox.metrics.diagonal import accumulate_squared_gradients
from adaprox.metrics.full_matrix import accumulate_outer_products
from adaprox.metrics.moving_average import accumulate_moving_average
from adaprox.metrics.uniform import accumulate_time, constant_metric
from adaprox.rules.momentum import momentum
from adaprox.rules.piece import precondition

__all__ = [
    "Constraint",
    "Penalty",
    "accumulate_moving_average",
    "accumulate_outer_products",
    "accumulate_squared_gradients",
    "accumulate_time",
    "adagrad",
    "adagrad_da",
    "box",
    "constant_metric",
    "elastic_net",
    "ftrl_proximal",
    "full_matrix_adagrad",
    "group_l2",
    "group_linf",
    "l1",
    "l1_ball",
    "l2",
    "l2_ball",
    "l2_squared",
    "lazy",
    "linf",
    "momentum",
    "ogd",
    "precondition",
    "project",
    "prox",
    "proximal_step",
    "rda",
    "simplex",
    "solve_iteratively",
    "to_updates",
]
