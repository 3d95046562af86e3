"""Logging to wandb: online with a login, and otherwise offline. No outage stops a run."""

import os
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qornn_torch.experiments.runs.shell import command_line
from qornn_torch.garbage_collection import paused_collector

_PROJECT = "qornn"
_PATIENCE = 15  # Seconds, at the start and at the end.


@contextmanager
def wandb_logging_to(log: Callable[[Mapping[str, Any]], None] | None) -> Iterator[None]:
    """Take what a task gives to ``wandb.log``. A run that its user has started gets it as well."""
    with paused_collector():
        import wandb

    usual = wandb.log

    def redirected(data: Mapping[str, Any], *arguments: Any, **named: Any) -> None:
        if log is not None:
            log(data)
            if wandb.run is not None:
                usual(dict(data), *arguments, **named)

    vars(wandb)["log"] = redirected
    try:
        yield
    finally:
        if wandb.log is redirected:
            vars(wandb)["log"] = usual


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
