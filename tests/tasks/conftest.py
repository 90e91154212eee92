import pytest

from tests.tasks.networks import TASK_FILE


@pytest.fixture
def task_folder(tmp_path, monkeypatch):
    """A current folder with task.py and sweep.yaml."""
    (tmp_path / "task.py").write_text(TASK_FILE)
    (tmp_path / "sweep.yaml").write_text(
        "batch_size: 16\nplots: []\nalgorithms: [{name: adam, learning_rate: [0.01, 0.1]}]\n"
    )
    monkeypatch.chdir(tmp_path)
    return tmp_path
