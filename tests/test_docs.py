"""Runs each page's code blocks in order, in an empty folder, as a reader would."""

import os
import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from adaprox.cli.main import main
from adaprox.runner.config.loading import load_config
from adaprox.runner.launch.linear_config import Config
from adaprox.runner.launch.task_config import TaskConfig
from tests.documentation import PAGES, ROOT, blocks
from tests.llm.checkpoints import TEXT, tiny_llama

# Their own tests run them, and check that the docs give them: see tests/experiments, test_configs.
RUN_ELSEWHERE = ("python -m experiments.", "python experiments/", "adaprox run configs/")


def run_shell(text):
    lines = [line for line in text.splitlines() if not line.startswith(RUN_ELSEWHERE)]
    if "--coordinator" in text:
        with socket.create_server(("127.0.0.1", 0)) as free:
            text = re.sub(r"127\.0\.0\.1:\d+", f"127.0.0.1:{free.getsockname()[1]}", text)
        text = text.replace("quickstart", "quickstart-linear passes=1")
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        subprocess.run(["bash", "-ec", text], check=True, env=os.environ | {"PATH": path})
        return
    for line in lines:
        if line.startswith("python -m venv"):
            assert line in (ROOT / ".ci/run").read_text()
        else:
            program, *arguments = shlex.split(line)
            assert program == "adaprox" and main(arguments) == 0


def check_config(text):
    keys = {"algorithms": [{"name": "ogd", "learning_rate": 1}], **yaml.safe_load(text)}
    load_config(TaskConfig if "optax." in text else Config, keys, [])


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KERAS_HOME", str(tmp_path))
    for name in set(re.findall(r"HuggingFaceTB/[\w-]+", page.read_text(encoding="utf-8"))):
        tiny_llama(Path(name))  # a folder comes before the hub
        Path("notes.txt").write_text(TEXT, encoding="utf-8")
    names = {"__name__": __name__}
    runners = {
        "python": lambda text: exec(compile(text, page, "exec"), names),
        "sh": run_shell,
        "yaml": check_config,
        "text": str,
    }
    for language, title, text in blocks(page):
        if title:
            Path(title).write_text(text, encoding="utf-8")
        for module in re.findall(r"(?m)^import .*\b(onnxruntime|torch)\b", text):
            pytest.importorskip(module)
        runners[language](text)


@pytest.mark.quick
def test_the_readme_links_every_page():
    linked = set(re.findall(r"\]\(docs/([\w-]+\.md)", PAGES[0].read_text(encoding="utf-8")))
    assert linked == {page.name for page in PAGES[1:]}
