"""A whole run. The config ends here: each stage is handed only its own keys.

`settings.py` gives the grid, which `search.py` cross-validates, widens and chooses from.
`scheduler.py` deals it as jobs to devices and processes, and `job.py` trains and checkpoints one.
`folder.py` and `report/` write. All know what they train only as a `SweepTask`.
"""

import warnings
from contextlib import nullcontext
from pathlib import Path

from adaprox.core.errors import InputError
from adaprox.core.system.console_text import escaping_output
from adaprox.runner import cluster
from adaprox.runner.config.sweep_keys import JobKeys, SearchKeys, SweepKeys
from adaprox.runner.config.yaml_text import as_yaml
from adaprox.runner.folder import Manifest, RunFolder, reserved
from adaprox.runner.launch.old_checkpoints import take_over
from adaprox.runner.protocol import Model, SweepTask
from adaprox.runner.report.files import write_report
from adaprox.runner.report.terminal import Terminal
from adaprox.runner.results import Results
from adaprox.runner.scheduler import Scheduler
from adaprox.runner.search import Search
from adaprox.runner.settings import settings_of


@escaping_output()
def sweep(
    config: SweepKeys,
    task: SweepTask[Model],
    out: str | Path | None,
    overwrite: bool,
    verbose: bool,
    is_command: bool = False,
) -> Results[Model]:
    """The command prints its warnings even if it is not `verbose`, and fails without a model."""
    is_leader = cluster.is_leader()
    terminal = Terminal(verbose and is_leader, warns=is_command and is_leader)
    with reserved(Path(out)) if out is not None and is_leader else nullcontext():
        settings, notes = settings_of(config.algorithms, task), task.describe()
        folder = None
        if out is not None:
            folder = RunFolder(Path(out), Manifest.of(config.decisive, task), overwrite)
        checkpoints = folder.checkpoints if folder else None
        scheduler = Scheduler(task, settings, config.only(JobKeys), checkpoints, terminal.progress)
        search = Search(config.only(SearchKeys), task, settings, scheduler)
        terminal.introduce(notes, {s: scheduler.trainers[s.family].description for s in settings})
        if folder and is_leader:
            if not take_over(folder, config, search):
                folder.make_room()
            folder.claim(as_yaml(config))
        cluster.wait_for_all()

        with terminal.progress:
            found = search.run()
        terminal.summarise(found)
        if folder:
            if is_leader:
                if found.model is not None:
                    task.save(found.model, found.weights, folder.path)
                write_report(found, config.plots, folder.path)
            cluster.wait_for_all()  # no process drops its checkpoints until the results are safe
            folder.drop_checkpoints()
            terminal.say_what_is_saved(found, folder.path)

    if found.model is None:
        which = f"setting of {config.save}" if config.save else "setting"
        cause = f"every {which} diverged or has no finite {task.scoring.criterion}"
        message = f"{cause}, so there is no model; try smaller learning rates"
        if is_command:
            raise InputError(message)
        if is_leader:
            warnings.warn(message, RuntimeWarning, stacklevel=4)
    return Results(found.rows, found.model)
