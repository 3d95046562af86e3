"""Runs, sweeps, the paper's studies and the command line."""

from typing import TYPE_CHECKING

from qornn_torch.experiments.cli import main

__all__ = ["main", "train"]

if TYPE_CHECKING:
    from qornn_torch.experiments.runs.python import train
else:

    def __getattr__(name: str) -> object:
        if name != "train":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from qornn_torch.experiments.runs.python import train  # Late: it imports Lightning.

        return train
