"""What you need to write a metric, a rule, a penalty, a set or a format of your own."""

from adaprox.core.handoff import Measured, Proposal, StepRates
from adaprox.core.metric import Diagonal, Metric
from adaprox.extend.check_piece import check
from adaprox.formats.format import Format
from adaprox.geometry.terms import Constraint, Penalty
from adaprox.metrics.accumulator import Accumulator
from adaprox.rules.rule import Rule, proposal_for

__all__ = [
    "Accumulator",
    "Constraint",
    "Diagonal",
    "Format",
    "Measured",
    "Metric",
    "Penalty",
    "Proposal",
    "Rule",
    "StepRates",
    "check",
    "proposal_for",
]
