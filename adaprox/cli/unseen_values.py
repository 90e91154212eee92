"""The score on new customers, or on any other values that a random split lets a model learn."""

from adaprox.algorithms.by_name.family import nested
from adaprox.cli.defaults import HOLDOUT, GuessedRun
from adaprox.cli.fair_score import to_add
from adaprox.linear.evaluation import measures
from adaprox.linear.model import LinearModel
from adaprox.runner.launch.linear_config import read_config
from adaprox.runner.launch.pipeline import sweep
from adaprox.runner.report.wording import number


def score_on_unseen(plan: GuessedRun, model: LinearModel) -> str:
    """Validates the model's setting again, with the rows of each recurring value kept together."""
    keys = plan.config.training_keys | plan.config.model_dump(include={"data", "folds"})
    keys |= {"loss": model.loss, **model.loss_keys, "algorithms": [nested(model.setting)]}
    keys["data"] |= {"group_by": plan.recurring, "holdout": None}
    config = read_config(keys | {"validation": None if plan.config.folds else HOLDOUT})
    [row] = sweep(config, config.sweep_task(None, plan.source), None, False, False).rows
    scores = {title: row.get(f"validation_{name}") for name, title in measures(model.loss).items()}
    shown = ", ".join(f"{title} {number(x)}" for title, x in scores.items() if x is not None)
    return (
        f"Warning: the score is for values of {plan.recurring!r} that training has seen. On new "
        f"ones it is: {shown}. To choose a model for those, {to_add(f'group_by={plan.recurring}')}"
    )
