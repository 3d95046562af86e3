"""Logging to wandb: online with a login, and otherwise offline. No outage stops a run."""

import os
import sys
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qornn_torch.collector import paused_collector
from qornn_torch.experiments.runs.shell import command_line

_PROJECT = "qornn"
_PATIENCE = 15  # Seconds, at the start and at the end.


@contextmanager
def tracked(folder: Path, config: Mapping[str, Any], name: str, group: str | None) -> Iterator[Any]:
    """A wandb run in ``folder``. A sweep agent's environment decides its id and project."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    os.environ.setdefault("WANDB_SILENT", "true")
    with paused_collector():
        import wandb

    def start(mode: Any, **options: Any) -> Any:
        settings = {
            "init_timeout": _PATIENCE,
            "finish_timeout": _PATIENCE,
            "finish_timeout_raises": True,
        }
        return wandb.init(
            project=os.environ.get("WANDB_PROJECT", _PROJECT),
            dir=folder.absolute(),  # wandb's service may have another working directory.
            name=os.environ.get("WANDB_NAME", name),
            group=group,
            job_type=config["task"],
            config=dict(config),
            mode=mode,
            reinit="create_new",
            settings=wandb.Settings(console="off", symlink=False, **settings, **options),  # type: ignore[arg-type]
        )

    problem = None
    try:
        # With prompt=False it looks wherever wandb keeps a key, and asks the server only with one.
        is_chosen = wandb.setup().settings.mode != "online"
        run = start(None if is_chosen or wandb.login(prompt=False, verify=True) else "offline")
    except (wandb.Error, TimeoutError) as error:
        problem, reason = "could not be used", f"{' '.join(str(error).split()):.200}"
        print(f"wandb could not be used, so this run is logged offline: {reason}", file=sys.stderr)
        try:
            run = start("offline")
        except Exception:  # A start that timed out holds on to the id that an agent gave it.
            run = start("offline", run_id=uuid.uuid4().hex[:8])
    files, exit_code = Path(run.settings.sync_dir), 1
    try:  # Not `with run`, which prints a traceback.
        yield run
        exit_code = 0
    finally:
        try:
            run.finish(exit_code)
        except TimeoutError:
            problem = "did not answer"
        if problem:
            command = command_line("wandb", "sync", files)
            print(f"wandb {problem}. To upload this run later: {command}", file=sys.stderr)
