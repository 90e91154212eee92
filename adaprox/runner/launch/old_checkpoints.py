"""Resumes a run that was stopped before 0.6.

Its fingerprint tells nothing of its features, and changes with JAX. So two of its jobs are trained
again, and its checkpoints are trusted only if those two come out as they were stored.
"""

import shutil

from adaprox.core.errors import InputError
from adaprox.core.storage import read_archive
from adaprox.runner.config.loading import load_config
from adaprox.runner.config.sweep_keys import SweepKeys
from adaprox.runner.folder import RunFolder
from adaprox.runner.job import is_repeated
from adaprox.runner.outputs import CHECKPOINTS, CONFIG, RESULTS
from adaprox.runner.search import Search


def take_over(folder: RunFolder, config: SweepKeys, search: Search) -> bool:
    """Whether the folder holds such a run. Its first round of jobs is kept, and the rest redone."""
    earlier, stage = folder.earlier, search.tuning or search.training
    if not earlier or earlier.inputs or folder.overwrite or (folder.path / RESULTS).exists():
        return False
    try:
        if load_config(type(config), folder.path / CONFIG, []).decisive != config.decisive:
            return False
    except InputError:  # it is of the other kind of task
        return False
    root, new = folder.path / CHECKPOINTS / earlier.fingerprint[:16], stage.scheduler.checkpoints
    assert new
    old = root / new.relative_to(folder.checkpoints)
    jobs = sorted(stage.jobs(search.settings), key=lambda job: job.keeps_weights)
    paths = {job: old / job.file_name for job in jobs if (old / job.file_name).exists()}
    samples = {"finished" in read_archive(path)[0]: job for job, path in paths.items()}
    for job in samples.values():
        trainer = stage.scheduler.trainers[job.family]
        if not is_repeated(stage.scheduler.task, trainer, job, paths[job]):
            raise InputError(
                f"{folder.path} holds a different run: an earlier release of adaprox stopped it, "
                "and its data, its model, the features of its columns or JAX's rounding differ "
                "now. Finish it as it was begun, choose another --out, or add --overwrite"
            )
    if paths:
        new.mkdir(parents=True, exist_ok=True)
        for path in paths.values():
            path.replace(new / path.name)
        shutil.rmtree(root)
    return True
