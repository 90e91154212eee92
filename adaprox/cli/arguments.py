"""The command's flags. It imports nothing heavy, so that `--help` answers at once."""

import argparse
from importlib.metadata import version
from pathlib import Path


def command_parser() -> argparse.ArgumentParser:
    """The subcommand NAME is carried out by `execute` in `NAME_command.py`."""
    parser = argparse.ArgumentParser(
        "adaprox",
        description="Quantise a language model; sweep optimisers; train sparse linear models.",
    )
    parser.add_argument("--version", action="version", version=f"adaprox {version('adaprox')}")
    commands = parser.add_subparsers(required=True, dest="command")
    for name, purpose, add_arguments in (
        ("quantize", "quantise a language model for llama.cpp or vLLM", _quantize),
        ("run", "train on a file, or run a sweep", _run),
        ("predict", "print one prediction a line", _predict),
        ("evaluate", "measure a model on a file", _evaluate),
        ("inspect", "list the largest weights", _inspect),
        ("update", "train a model further", _update),
    ):
        add_arguments(commands.add_parser(name, help=purpose, allow_abbrev=False))
    return parser


def _quantize(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a hub name, a folder, or a GGUF of floats")
    parser.add_argument("out", type=Path, metavar="OUT", help="a new .gguf file, or a new folder")
    goal = parser.add_mutually_exclusive_group()
    goal.add_argument("--size", help="the most bytes of the file, such as 90MB or 4GiB")
    goal.add_argument("--type", help="such as q4_0 or Q4_K_M; by default iq4_nl, in a folder int4")
    parser.add_argument(
        "--text",
        type=Path,
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="calibrate on this text too",
    )
    parser.add_argument(
        "--tokens", type=int, default=16384, metavar="N", help="to sample; by default 16384"
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the samples")
    parser.add_argument(
        "--work", type=Path, metavar="FOLDER", help="keep the work here, for other sizes and types"
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def _run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", nargs="?", metavar="CONFIG", help="a YAML file, or `quickstart`")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="such as loss=logistic")
    parser.add_argument(
        "--task", type=Path, metavar="FILE.py", help="your own model: Python that defines `task`"
    )
    data = parser.add_argument_group("in place of a config")
    data.add_argument(
        "--data",
        type=Path,
        action="append",
        metavar="FILE",
        help="train on it; may be repeated, or - for standard input",
    )
    data.add_argument("--label", metavar="COLUMN", help="the label's column")
    parser.add_argument("--out", type=Path, metavar="DIR", help="by default, runs/NAME")
    _training(parser)
    hosts = parser.add_argument_group("across processes")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    hosts.add_argument("--processes", type=int, metavar="N")
    hosts.add_argument("--process-id", type=int, metavar="I", help="from 0 to N - 1")


def _predict(parser: argparse.ArgumentParser) -> None:
    _model_and_file(parser)
    parser.add_argument("--out", type=Path, metavar="FILE", help="write the lines there")
    numbers = parser.add_mutually_exclusive_group()
    numbers.add_argument("--scores", action="store_true", help="add the scores, after tabs")
    numbers.add_argument(
        "--probabilities", action="store_true", help="add each label's probability"
    )


def _evaluate(parser: argparse.ArgumentParser) -> None:
    _model_and_file(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--skip-unlabelled", action="store_true", help="skip rows with no label")


def _inspect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run_dir", type=Path, metavar="RUN", help="a run's folder, or its model")
    parser.add_argument(
        "--top", type=int, default=20, metavar="N", help="for each score; by default, 20"
    )


def _update(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run_dir", type=Path, metavar="RUN", help="it is left as it is")
    parser.add_argument("file", type=Path, metavar="FILE", help="or - for standard input")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="such as passes=1")
    parser.add_argument("--out", type=Path, metavar="DIR", required=True)
    _training(parser)


def _training(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--weight", metavar="COLUMN", help="the column of the rows' weights")
    parser.add_argument("--test", type=Path, action="append", metavar="FILE", help="test on it")
    parser.add_argument("--overwrite", action="store_true", help="replace a different run in DIR")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def _model_and_file(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run_dir", type=Path, metavar="RUN", help="a run's folder, or its model")
    parser.add_argument("file", type=Path, metavar="FILE", help="or - for standard input")
    parser.add_argument(
        "--index-base", type=int, choices=(0, 1), help="a LIBSVM file's first index"
    )
    parser.add_argument("--quiet", action="store_true", help="print no notes on the file")
