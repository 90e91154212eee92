"""The sweep for data that comes with no config. It is sized by a look at the training rows."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from adaprox.cli.fair_score import Audit
from adaprox.cli.task_guess import Guess, guess_classes, guess_task
from adaprox.data.cells import Column
from adaprox.data.data_keys import DataConfig
from adaprox.data.examples import labelled, labels_of
from adaprox.data.features.column_kinds import Kinds, kinds_of
from adaprox.data.features.dates import settled_order
from adaprox.data.readers import MatrixReader
from adaprox.data.records import Indicators, Records, Table
from adaprox.data.sources import Source, read_source
from adaprox.data.spelling import split_tokens
from adaprox.data.survey.input_surveys import MatrixSurvey, survey_for
from adaprox.linear import default_plan as plan
from adaprox.linear.config_keys import LOSSES_OF, TaskName
from adaprox.linear.loss_names import REGRESSION_LOSSES
from adaprox.runner.launch.linear_config import Config, read_config

HOLDOUT = 0.2
MOST_COLUMNS_LISTED = 200  # in the config; of a wider table, only those that are not numbers
SHORT_TEXT = 40  # words: up to here, pairs of words earn their cost


class GuessedRun(NamedTuple):
    config: Config
    source: Source | None  # the data, unless it is streamed
    note: str
    doubts: list[str]  # of the score
    recurring: str | None  # a column of many values, which may carry the score


def plan_for(data: dict[str, Any], overrides: Sequence[str]) -> GuessedRun:
    """`data` holds the keys that the flags set. Whatever the overrides set stays as they set it."""
    asked = _asked(data, overrides)
    assert asked.data
    source = None if asked.stream else read_source(asked.data)
    if source:
        records, reader = source.train, source.reader
        is_libsvm = isinstance(reader, MatrixReader) and not reader.from_arrays
    else:
        survey = survey_for(asked.data)
        records = labelled(next(survey.blocks()), asked.data.skip_unlabelled)
        is_libsvm = isinstance(survey, MatrixSurvey) and not survey.vowpal
    task, reason = _task(asked, records, is_libsvm)
    loss = asked.loss if "loss" in asked.model_fields_set else LOSSES_OF[task or "ranking"][0]
    table = records.inputs if isinstance(records.inputs, Table) else Table({}, "")
    kinds = kinds_of(table, records.reserved, asked.data) if table.columns else {}
    words = [_mean_words(table.columns[name]) for name, kind in kinds.items() if kind == "text"]

    keys: dict[str, Any] = {
        "data": data | {"scale": True, "stratify": True},
        "task": task,
        "loss": loss,
        "select_on": plan.criterion_for(loss),
        "algorithms": [_grid(records.rows if source else plan.STREAM_ROWS, bool(words))],
        "widen": plan.WIDENINGS,
        "memory_gb": plan.MEMORY_GB,
    }
    if words:
        longest = 2 if max(words) <= SHORT_TEXT else 1
        keys["data"]["text"] = {
            "ngrams": [1, longest],
            "min_count": 2 if records.rows > 1000 else 1,
        }
    doubts, recurring = list[str](), None
    keys["data"] |= _column_keys(asked.data, records, kinds)
    if source:
        known = asked.data.model_copy(update={"columns": kinds})
        audit = Audit(records, known, task == "regression")
        unused = len(table.columns) - sum(kind != "ignore" for kind in kinds.values())
        split, doubts = audit.split(_row_length(records, words) - unused)
        keys["data"] |= split
        doubts += audit.leaks(source.reader)
        recurring = audit.recurring(split)
        _add_schedule(keys, asked, records, words)
    others = ", ".join(name for name in LOSSES_OF if name != task)
    note = f"Task: {task or 'ranking'}, as {reason}. To overrule that, add task=NAME, of {others}."
    return GuessedRun(read_config(keys, overrides), source, note, doubts, recurring)


def _asked(data: dict[str, Any], overrides: Sequence[str]) -> Config:
    """The overrides that bear on the plan. They are checked against each other only later."""
    bearing = "data", "stream", "loss", "task", "validation", "folds", "tune_on", "passes"
    keys = {"data": data, "algorithms": [{"name": "ogd"}]}
    chosen = [each for each in overrides if re.split("[.=]", each)[0] in bearing]
    for task, losses in LOSSES_OF.items():
        if f"task={task}" in chosen:
            keys["loss"] = losses[0]
    return read_config(keys, chosen)


def _task(asked: Config, records: Records, is_libsvm: bool) -> tuple[TaskName | None, str]:
    if asked.task:
        return asked.task, "you asked"
    if "loss" not in asked.model_fields_set:
        guess = guess_task(records, is_libsvm)
    elif asked.loss in REGRESSION_LOSSES:
        guess = Guess("regression", f"the loss is {asked.loss}")
    elif asked.loss == "ranking_hinge":  # with no queries, each label gets a ranker
        return None if records.queries is None else "ranking", f"the loss is {asked.loss}"
    else:
        guess = guess_classes(labels_of(records))
    return guess


def _mean_words(text: Column) -> float:
    sample = text[np.arange(0, len(text), max(len(text) // 300, 1))]
    return float(np.mean([len(split_tokens(cell)) for cell in sample.cells.to_pylist()]))


def _column_keys(asked: DataConfig, records: Records, kinds: Kinds) -> dict[str, Any]:
    """The guesses, made once on all the rows. An empty column's is left for when it has values."""
    if not isinstance(table := records.inputs, Table) or not isinstance(records.labels, Column):
        return {}
    named = {table.find(name) for name in asked.columns or ()}
    is_wide = len(kinds) > MOST_COLUMNS_LISTED
    columns = {
        name: kind
        for name, kind in kinds.items()
        if not (name in named or table.columns[name].is_empty or (is_wide and kind == "number"))
    }
    dates = [table.columns[name] for name, kind in kinds.items() if kind == "date"]
    return {"label": records.labels.name, "columns": columns, "day_first": settled_order(dates)}


def _grid(rows: int, has_text: bool) -> dict[str, Any]:
    return {
        "name": "ftrl_proximal",
        "learning_rate": plan.learning_rates(has_text),
        "initial_accumulator_value": plan.INITIAL_ACCUMULATOR,
        "penalty": {"l1": plan.per_row(1e-3, rows), "l2_squared": plan.strengths(rows, has_text)},
    }


def _add_schedule(
    keys: dict[str, Any], asked: Config, records: Records, words: list[float]
) -> None:
    """Small data gets many passes and folds; large data, few passes and one validation set."""
    assert asked.data
    units = records.rows if records.queries is None else len(np.unique(records.queries))
    if not asked.data.test and units >= 5:
        keys["data"]["holdout"], units = HOLDOUT, int(units * (1 - (asked.data.holdout or HOLDOUT)))
    is_ranking = keys["loss"] == "ranking_hinge"
    rows = asked.pairs if is_ranking else records.rows
    work = plan.work_of_a_pass(rows, _outputs(keys["task"], records), _row_length(records, words))
    passes = plan.passes_for(rows, work, is_ranking)
    if "passes" in asked.model_fields_set:
        passes = asked.passes
    keys |= {
        "passes": passes,
        "average_passes": plan.averaged_passes(passes),
        "refit": True,
    }
    if asked.model_fields_set & {"validation", "folds"} or units < 3:
        return
    # Of rows in time order only the last fold is validated on, so folds cost little.
    is_ordered = keys["data"].get("order_by") or asked.data.order_by
    affords_folds = is_ordered or plan.affords_folds(records.rows, work, passes)
    if affords_folds and keys["task"] and not asked.tune_on:
        keys["folds"] = min(plan.FOLDS, units)
    else:
        keys["validation"] = HOLDOUT


def _outputs(task: TaskName | None, records: Records) -> int:
    labels = labels_of(records)
    if isinstance(labels, Indicators):
        return len(labels.names)
    if task == "multilabel":
        return len(set(re.split("[,;|]", ",".join(labels.distinct[0]))))
    return len(labels.distinct[0]) if task == "multiclass" else 1


def _row_length(records: Records, words: list[float]) -> float:
    if isinstance(records.inputs, Table):
        return len(records.inputs.columns) + sum(words)
    return float(records.inputs.size / records.rows)
