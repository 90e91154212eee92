"""scikit-learn's tuned linear pipeline: the peer of `adaprox run --data`."""

from pathlib import Path

import pandas as pd
from sklearn.compose import ColumnTransformer, make_column_transformer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegressionCV, RidgeCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

TEXT = "text"  # the name of a column of text


def read(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, na_values=" ").fillna({TEXT: ""})


def features(inputs: pd.DataFrame, scaled: bool = True) -> ColumnTransformer:
    numbers = list(inputs.select_dtypes("number"))
    others = [x for x in inputs if x not in (*numbers, TEXT) and not inputs[x].is_unique]
    return make_column_transformer(
        (make_pipeline(SimpleImputer(), *[StandardScaler()] * scaled), numbers),
        (OneHotEncoder(handle_unknown="ignore"), others),
        *[(TfidfVectorizer(), TEXT)] * (TEXT in inputs),
    )


def tuned_model(regression: bool) -> RidgeCV | LogisticRegressionCV:
    if regression:
        return RidgeCV([10 ** (power / 2) for power in range(-6, 9)])
    return LogisticRegressionCV(
        scoring="neg_log_loss", max_iter=1000, l1_ratios=(0,), use_legacy_attributes=False
    )


def fitted(path: Path, label: str, regression: bool) -> Pipeline:
    table = read(path)
    inputs = table.drop(columns=label)
    return make_pipeline(features(inputs), tuned_model(regression)).fit(inputs, table[label])
