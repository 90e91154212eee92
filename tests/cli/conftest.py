import csv
from pathlib import Path

import pytest
import yaml

from adaprox.cli.main import main


class Command:
    """Runs `adaprox` in an empty folder."""

    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, words, code=0):
        self.capsys.readouterr()
        found = main(words.split())
        self.out, self.err = self.capsys.readouterr()
        assert found == code, self.err
        return self.out

    def train(self, words, out="run"):
        """With few passes and no plot, to be quick. Gives the config that it wrote."""
        self(f"run --out {out} --overwrite passes=5 plots=[] {words}")
        return yaml.safe_load(Path(out, "config.yaml").read_text())

    def chosen(self, out="run"):
        with Path(out, "results.csv").open() as file:
            [row] = (row for row in csv.DictReader(file) if row["selected"] == "true")
        return row


@pytest.fixture
def adaprox(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Command(capsys)
