"""The names that `adaprox` exports."""

from adaprox import extend, flax, lazy, regret
from adaprox.algorithms.adagrad import adagrad, adagrad_da, ftrl_proximal
from adaprox.algorithms.adam import adam, adamw
from adaprox.algorithms.adaptive_ogd import Regularizer, adaptive_ogd
from adaprox.algorithms.arow import arow
from adaprox.algorithms.entropic import entropic_dual_averaging
from adaprox.algorithms.full_matrix import full_matrix_adagrad
from adaprox.algorithms.gradient_descent import ogd, rda
from adaprox.algorithms.implicit import implicit_adagrad, passive_aggressive
from adaprox.algorithms.proximal import proximal
from adaprox.algorithms.soap import soap
from adaprox.algorithms.stabilized import stabilized_ogd
from adaprox.algorithms.strongly_convex import strongly_convex_adagrad, strongly_convex_ogd
from adaprox.algorithms.wrappers.averaging import average_of, averaged
from adaprox.algorithms.wrappers.doubling import doubling_trick
from adaprox.algorithms.wrappers.master_weights import with_master_weights
from adaprox.compression.encode import encode
from adaprox.compression.export.to_onnx import to_onnx
from adaprox.compression.one_shot.compress import compress
from adaprox.compression.pack import pack, unpack
from adaprox.compression.shrink import shrink
from adaprox.core.layout import Layout
from adaprox.flax.sparsity import sparsity
from adaprox.formats.quantized_array import QuantizedArray, decode
from adaprox.geometry.iterative_solve import solve_iteratively
from adaprox.geometry.penalties import elastic_net, group_l2, group_linf, l1, l2, l2_squared, linf
from adaprox.geometry.prox import prox
from adaprox.geometry.proximal_step import project, proximal_step
from adaprox.geometry.sets.balls import l1_ball, l2_ball
from adaprox.geometry.sets.box import box
from adaprox.geometry.sets.budgets.n_of_m import n_of_m
from adaprox.geometry.sets.budgets.top_groups import top_groups
from adaprox.geometry.sets.budgets.top_k import top_k
from adaprox.geometry.sets.budgets.top_units import top_units
from adaprox.geometry.sets.euclidean import euclidean
from adaprox.geometry.sets.quantized import quantized
from adaprox.geometry.sets.simplex import simplex
from adaprox.geometry.sets.size_budget import size_budget
from adaprox.geometry.sets.spectral_ball import spectral_ball
from adaprox.geometry.sets.sphere import sphere
from adaprox.geometry.terms import Constraint, Penalty
from adaprox.geometry.to_updates import to_updates
from adaprox.metrics.average_of_squares import accumulate_moving_average
from adaprox.metrics.diagonal import accumulate_squared_gradients
from adaprox.metrics.matrix.kronecker import accumulate_kronecker_factors
from adaprox.metrics.matrix.outer_products import accumulate_outer_products
from adaprox.metrics.uniform import accumulate_time, constant_metric
from adaprox.rules.implicit_step import implicit_step
from adaprox.rules.latent_copy import keep_latent_copy
from adaprox.rules.mirror_maps import entropic_map, p_norm_map
from adaprox.rules.momentum import momentum
from adaprox.rules.precondition import precondition
from adaprox.rules.propose_with import propose_with
from adaprox.rules.rebasing import rebase
from adaprox.rules.weight_decay import decay_weights
from adaprox.tracing.find_layout import layout

__all__ = [
    "Constraint",
    "Layout",
    "Penalty",
    "QuantizedArray",
    "Regularizer",
    "accumulate_kronecker_factors",
    "accumulate_moving_average",
    "accumulate_outer_products",
    "accumulate_squared_gradients",
    "accumulate_time",
    "adagrad",
    "adagrad_da",
    "adam",
    "adamw",
    "adaptive_ogd",
    "arow",
    "average_of",
    "averaged",
    "box",
    "compress",
    "constant_metric",
    "decay_weights",
    "decode",
    "doubling_trick",
    "elastic_net",
    "encode",
    "entropic_dual_averaging",
    "entropic_map",
    "euclidean",
    "extend",
    "flax",
    "ftrl_proximal",
    "full_matrix_adagrad",
    "group_l2",
    "group_linf",
    "implicit_adagrad",
    "implicit_step",
    "keep_latent_copy",
    "l1",
    "l1_ball",
    "l2",
    "l2_ball",
    "l2_squared",
    "layout",
    "lazy",
    "linf",
    "momentum",
    "n_of_m",
    "ogd",
    "p_norm_map",
    "pack",
    "passive_aggressive",
    "precondition",
    "project",
    "propose_with",
    "prox",
    "proximal",
    "proximal_step",
    "quantized",
    "rda",
    "rebase",
    "regret",
    "shrink",
    "simplex",
    "size_budget",
    "soap",
    "solve_iteratively",
    "sparsity",
    "spectral_ball",
    "sphere",
    "stabilized_ogd",
    "strongly_convex_adagrad",
    "strongly_convex_ogd",
    "to_onnx",
    "to_updates",
    "top_groups",
    "top_k",
    "top_units",
    "unpack",
    "with_master_weights",
]
