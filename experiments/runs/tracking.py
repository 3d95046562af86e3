"""Logging to wandb: online with a login, and otherwise offline without a word."""

import netrc
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import wandb

_PROJECT = "qornn"


def has_login() -> bool:
    """Whether wandb has credentials. Its own check would prompt, or ask the server."""
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlsplit(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    for file in (os.environ.get("NETRC", "~/.netrc"), "~/_netrc"):
        try:
            if host in netrc.netrc(Path(file).expanduser()).hosts:
                return True
        except (OSError, netrc.NetrcParseError, UnicodeDecodeError):
            continue
    return False


@contextmanager
def tracked(folder: Path, config: Mapping[str, Any], name: str, group: str | None) -> Iterator[Any]:
    """A wandb run in ``folder``. A sweep agent's environment decides its id and project."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    os.environ.setdefault("WANDB_SILENT", "true")

    def start(mode: Any) -> Any:
        return wandb.init(
            project=os.environ.get("WANDB_PROJECT", _PROJECT),
            dir=folder.absolute(),  # wandb's service may have another working directory.
            name=os.environ.get("WANDB_NAME", name),
            group=group,
            job_type=config["task"],
            config=dict(config),
            mode=mode,
            reinit="create_new",
            settings=wandb.Settings(console="off", init_timeout=30, symlink=False),
        )

    try:
        run = start(
            None if has_login() or os.environ.get("WANDB_MODE") == "disabled" else "offline"
        )
    except wandb.Error as error:
        print(f"wandb could not be reached, so this run is logged offline: {error}")
        run = start("offline")
    exit_code = 1
    try:  # Not `with run`, which prints a traceback.
        yield run
        exit_code = 0
    finally:
        run.finish(exit_code)
