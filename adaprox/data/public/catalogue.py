"""The public data sets that a config can name."""

import html
import re
import tarfile
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from adaprox.core.errors import NPZ_DAMAGE, InputError
from adaprox.core.storage import replacing
from adaprox.data.cells import Column, as_cells
from adaprox.data.data_keys import DataConfig
from adaprox.data.files import open_binary
from adaprox.data.public.download import RemoteFile, cache_folder, fetch, find_local
from adaprox.data.public.rcv1 import read_rcv1
from adaprox.data.readers import MatrixReader, Reader, TableReader
from adaprox.data.readers.arrays import as_matrix, as_records, read_idx
from adaprox.data.records import Indicators, Records, Table

Source: TypeAlias = tuple[Reader, Records, Records | None]

REUTERS = RemoteFile(
    "reuters21578/reuters21578.tar.gz",
    "https://kdd.ics.uci.edu/databases/reuters21578/reuters21578.tar.gz",
    "sha256:3bae43c9b14e387f76a61b6d82bf98a4fb5d3ef99ef7e7075ff2ccbcf59f9d30",
)
CENSUS = RemoteFile(
    "census/census+income+kdd.zip",
    "https://archive.ics.uci.edu/static/public/117/census%2Bincome%2Bkdd.zip",
)
MNIST = tuple(
    RemoteFile(f"mnist/{name}", f"https://storage.googleapis.com/cvdf-datasets/mnist/{name}", md5)
    for name, md5 in {
        "train-images-idx3-ubyte.gz": "md5:f68b3c2dcbeaaa9fbdd348bbdeb94873",
        "train-labels-idx1-ubyte.gz": "md5:d53e105ee54ea40749a09fcbcd1e9432",
        "t10k-images-idx3-ubyte.gz": "md5:9fb629c4189551a2d022fa330f9573f3",
        "t10k-labels-idx1-ubyte.gz": "md5:ec29112dd5afa0611ce80d1b7f02629c",
    }.items()
)

_CENSUS_COLUMNS = """
    age worker_class industry_code occupation_code education hourly_wage in_education
    marital_status industry occupation race hispanic_origin sex union_member unemployment_reason
    employment capital_gains capital_losses dividends tax_status previous_region previous_state
    household_detail household_summary sampling_weight moved_msa moved_region moved_within_region
    same_house previous_sunbelt employer_size parents_present father_birth_country
    mother_birth_country birth_country citizenship self_employed veteran_questionnaire
    veteran_benefits weeks_worked year income
"""
_CENSUS_CODES = "industry_code occupation_code employer_size self_employed veteran_benefits year"
_DEFAULTS: dict[str | None, dict[str, Any]] = {
    "digits": {"holdout": 0.25},
    "rcv1": {"holdout": 0.25},
    "reuters": {"columns": {"text": "text"}},
    "census": {
        "bins": 5,
        "products": 3500,
        "columns": dict.fromkeys(_CENSUS_CODES.split(), "category") | {"sampling_weight": "ignore"},
    },
}


def with_defaults(config: DataConfig) -> DataConfig:
    """The config, with the data set's own settings wherever it has none."""
    defaults = _DEFAULTS.get(config.name, {})
    update = {key: value for key, value in defaults.items() if getattr(config, key) is None}
    if config.columns is not None:
        update["columns"] = defaults.get("columns", {}) | config.columns
    return config.model_copy(update=update)


def read(config: DataConfig) -> Source:
    match config.name:
        case "digits":
            return _digits()
        case "mnist":
            return _mnist()
        case "census":
            return _census()
        case "reuters":
            return _reuters(config)
        case _:
            return _rcv1(config)


def _digits() -> Source:
    from sklearn.datasets import load_digits

    pixels, digits = load_digits(return_X_y=True)
    records = as_records("digits", pixels / 16, digits)
    return MatrixReader.like(records.inputs), records, None


def _mnist() -> Source:
    paths = [fetch(remote) for remote in MNIST]
    train, test = read_idx(*paths[:2]), read_idx(*paths[2:])
    return MatrixReader.like(train.inputs), train, test


def _census() -> Source:
    reader = TableReader(names=tuple(_CENSUS_COLUMNS.split()), label="income", header=False)
    return reader, reader.read(census_file("data")), reader.read(census_file("test"))


def census_file(part: str) -> Path:
    name = f"census-income.{part}"
    return find_local(f"census/{name}.gz") or _unpack_census(name)


def _unpack_census(name: str) -> Path:
    """One table of the published zip file, which holds a tar archive of them."""
    target = cache_folder() / "census" / name
    if not target.is_file():
        path = fetch(CENSUS)
        try:
            with (
                zipfile.ZipFile(path) as outer,
                outer.open("census.tar.gz") as packed,
                tarfile.open(fileobj=packed) as inner,
            ):
                content = next(data for member, data in _members(inner) if member == name)
        except (*NPZ_DAMAGE, StopIteration, tarfile.TarError) as error:
            # It has no published checksum, so a download that was cut off shows only here.
            (cache_folder() / CENSUS.path).unlink(missing_ok=True)
            raise InputError(f"{path}: could not unpack {name} ({error}); try again") from None
        with replacing(target) as file:
            file.write(content)
    return target


def _reuters(config: DataConfig) -> Source:
    """The ModApte split."""
    path = fetch(REUTERS)
    try:
        with open_binary(path) as file, tarfile.open(fileobj=file, mode="r|") as archive:
            sgml = b"".join(data for name, data in sorted(_members(archive)) if ".sgm" in name)
    except tarfile.TarError as error:
        raise InputError(f"{path}: not a usable tar archive: {error}") from None
    story = (
        r'(?s)<REUTERS TOPICS="YES" LEWISSPLIT="(TRAIN|TEST)"'
        r".*?<TOPICS>(.*?)</TOPICS>.*?<TEXT[^>]*>(.*?)</TEXT>"
    )
    stories = re.findall(story, sgml.decode("latin-1"))
    if not stories:
        raise InputError(f"{path}: no Reuters stories in it")
    is_train = np.array([split == "TRAIN" for split, _, _ in stories])
    topics = [set(re.findall("<D>(.*?)</D>", listed)) for _, listed, _ in stories]
    names = sorted(set().union(*topics))
    matrix = np.array([[name in own for name in names] for own in topics])
    labels = _choose_topics(Indicators(tuple(names), matrix, "reuters"), is_train, config)
    texts = [html.unescape(re.sub("<[^>]*>", " ", text)) for _, _, text in stories]
    table = Table({"text": Column(as_cells(texts), "reuters", name="text")}, "reuters")
    records = Records("reuters", table, labels)
    return TableReader(names=("text",), label="topics"), records[is_train], records[~is_train]


def _rcv1(config: DataConfig) -> Source:
    vectors, topics = read_rcv1()
    features = as_matrix(vectors, "rcv1")
    labels = _choose_topics(topics, np.ones(len(topics), bool), config)
    return MatrixReader.like(features), Records("rcv1", features, labels), None


def _choose_topics(topics: Indicators, is_train: np.ndarray, config: DataConfig) -> Indicators:
    """The topics that the config names, or else the largest in training."""
    sizes = dict(zip(topics.names, topics.matrix[is_train].sum(axis=0), strict=True))
    known = sorted((name for name in sizes if sizes[name]), key=lambda name: -sizes[name])
    if isinstance(config.topics, int) and config.topics > len(known):
        raise InputError(f"{config.name} has {len(known)} topics, not {config.topics}")
    names = config.topics if isinstance(config.topics, tuple) else known[: config.topics]
    for name in names:
        if name not in known:
            nearest = get_close_matches(name, known, n=1, cutoff=0)[0]
            raise InputError(f"{config.name} has no topic {name!r}; the nearest is {nearest!r}")
    chosen = tuple(dict.fromkeys(names))
    columns = [topics.names.index(name) for name in chosen]
    return replace(topics, names=chosen, matrix=topics.matrix[:, columns])


def _members(archive: tarfile.TarFile) -> Iterator[tuple[str, bytes]]:
    for member in archive:
        if member.isfile() and (file := archive.extractfile(member)):
            yield Path(member.name).name, file.read()
