"""The keys that a config has when its task is a linear model."""

from pathlib import Path
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, NonNegativeInt, PositiveInt, model_validator

from adaprox.core.schema import Amount, Positive, Schema
from adaprox.data.data_keys import DataConfig
from adaprox.linear.loss_names import REGRESSION_LOSSES, LossName
from adaprox.linear.problem import Options

TaskName: TypeAlias = Literal["binary", "multiclass", "multilabel", "regression", "ranking"]
LOSSES_OF: dict[TaskName, tuple[LossName, ...]] = {  # the first is the usual one
    "binary": ("logistic", "hinge", "softmax", "multiclass_hinge"),
    "multiclass": ("softmax", "logistic", "hinge", "multiclass_hinge"),
    "multilabel": ("logistic", "hinge"),
    "regression": REGRESSION_LOSSES,
    "ranking": ("ranking_hinge",),
}


class LinearKeys(Schema):
    """`docs/runner.md` describes each key."""

    data: DataConfig | None = None
    loss: LossName = "hinge"
    bias: bool = True

    shuffle: bool = True
    batch_size: Annotated[int, Field(ge=1, le=2**16)] = 1
    pairs: Annotated[int, Field(ge=1, le=10**9)] = 100_000
    stream: bool = False
    shuffle_buffer: PositiveInt = 100_000

    validation: Annotated[float, Field(gt=0, lt=1)] | None = None
    cpu_kernel: bool = True

    task: TaskName | None = None
    class_weights: Literal["balanced"] | dict[str, Amount] | None = None
    folds: Annotated[int, Field(ge=2, le=100)] | None = None
    select_on: Literal["error", "log_loss", "auc", "ndcg"] = "error"
    average_passes: NonNegativeInt = 0
    refit: bool = False
    start_from: Path | None = None
    quantile: Annotated[float, Field(gt=0, lt=1)] = 0.5
    huber_delta: Positive | None = None
    blend: bool = False

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        is_validated = self.validation or self.folds
        if self.stream and (is_validated or self.loss == "ranking_hinge"):
            raise ValueError("stream cannot be used with validation, folds or ranking_hinge")
        if self.validation and self.folds:
            raise ValueError("give validation or folds, not both")
        if self.task and self.loss not in LOSSES_OF[self.task]:
            raise ValueError(
                f"the task {self.task} takes the loss {' or '.join(LOSSES_OF[self.task])}"
            )
        if (self.quantile != 0.5 and self.loss != "quantile") or (
            self.huber_delta and self.loss != "huber"
        ):
            raise ValueError("quantile goes with the loss quantile, and huber_delta with huber")
        suits = {
            "log_loss": self.loss in ("logistic", "softmax"),
            "auc": self.loss not in (*REGRESSION_LOSSES, "ranking_hinge"),
            "ndcg": self.loss == "ranking_hinge",
        }
        if not suits.get(self.select_on, True):
            raise ValueError(f"the loss {self.loss} gives no {self.select_on} to select on")
        if self.select_on in ("auc", "ndcg") and not is_validated:
            raise ValueError(f"selecting on {self.select_on} needs validation or folds")
        if self.blend and not self.start_from:
            raise ValueError("blend goes with start_from")
        if self.start_from and (
            self.stream
            or self.refit
            or self.folds
            or not self.data
            or self.data.holdout
            or not self.data.train
        ):
            raise ValueError(
                "start_from needs data.train, and takes no stream, refit, folds or holdout"
            )
        return self

    @property
    def has_numeric_label(self) -> bool:
        return self.loss in REGRESSION_LOSSES or self.task == "ranking"

    @property
    def options(self) -> Options:
        keys = {name: getattr(self, name) for name in Options._fields if name != "relative_weights"}
        return Options(**keys, relative_weights=bool(self.data and self.data.scale))
