"""One fit, from an experiment to a run folder that stands alone."""

import json
import os
import shutil
import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import yaml
from tqdm import tqdm

from qornn_torch.errors import InputError
from qornn_torch.experiments.figures.setups import setup_figure
from qornn_torch.experiments.figures.style import save_figure
from qornn_torch.experiments.runs import folder as run_folder
from qornn_torch.experiments.runs.experiment import FORMAT, Experiment, may_be_file
from qornn_torch.experiments.runs.tracking import tracked
from qornn_torch.files.stored.setups import save_setup
from qornn_torch.files.writing import atomic_file, write_csv, write_text
from qornn_torch.lab import Fit, fit
from qornn_torch.lab.result import saving

_SETUP = "inputs/setup.yaml"


class _Progress:
    """Opens the folder with the first step, so that bad input leaves none."""

    def __init__(
        self, stack: ExitStack, out: Path | None, name: str, config: dict[str, Any]
    ) -> None:
        self._stack, self._out, self._name, self._config = stack, out, name, config
        self.rows: list[dict[str, Any]] = []

    def __call__(self, stage: str, cost: float) -> None:
        if not hasattr(self, "folder"):
            self.folder = self._out or run_folder.new_folder(self._name)
            self._stack.enter_context(run_folder.locked(self.folder))
            _require_unused(self.folder)
            self.tracker = self._stack.enter_context(
                tracked(self.folder, self._config, self.folder.name, None)
            )
            self._bar = self._stack.enter_context(tqdm(unit=" steps", leave=False, file=sys.stderr))
        self._bar.set_description_str(stage, refresh=False)
        if cost < float("inf"):
            self.rows.append({"step": len(self.rows), "stage": stage, "cost": cost})
            self.tracker.log({"cost": cost})
            self._bar.set_postfix_str(f"cost {cost:.6g}", refresh=False)
        self._bar.update()


def run_fit(
    experiment: Experiment,
    out: Path | None,
    name: str = "fit",
    finish: Callable[[Fit, Path], None] | None = None,
) -> Path:
    """Fit, print and save. ``finish`` adds files of its own, in the folder that it is given."""
    out = out and out.expanduser()
    if out:
        _require_unused(out)
    records = experiment.loaded()
    for number, record in enumerate(records, 1):
        print(f"Record {number}: {record.reading}.", flush=True)
    config, copies = _with_own_inputs(experiment)
    text = yaml.safe_dump(config, default_flow_style=None, sort_keys=False, allow_unicode=True)
    with ExitStack() as stack:
        progress = _Progress(stack, out, name, config)
        found = fit(
            experiment.setup,
            *records,
            seed=experiment.seed,
            starts=experiment.starts,
            progress=progress,
        )
        folder = progress.folder
        progress._bar.close()
        print(f"\n{found!r}", flush=True)
        with saving.drafted(folder) as draft:
            save_setup(draft / _SETUP, experiment.setup)
            for source, place in copies.items():
                with open(source, "rb") as old, atomic_file(draft / place) as new:
                    shutil.copyfileobj(old, new)
            write_text(draft / run_folder.CONFIG, text)
            write_csv(draft / run_folder.METRICS, progress.rows)
            save_figure(setup_figure(found.circuit.to_dict()), draft / run_folder.DRAWING)
            if finish:
                finish(found, draft)
            found.save(draft)
        logged = {
            "chi2": found.chi2,
            "dof": found.dof,
            "p_value": found.p_value,
            "verdict": found.verdict,
        }
        for row in found._rows():
            logged |= {f"values.{row.name}": row.values[0], f"errors.{row.name}": row.error}
        progress.tracker.log(logged)
    print(f"\nThe files are in {folder}.")
    return folder


def _require_unused(folder: Path) -> None:
    saving.finish_interrupted(folder)
    if taken := run_folder.used_names(folder):
        raise InputError(
            f"{folder} already holds a run ({taken[0]}), which is never overwritten. "
            "Choose another --out."
        )


def _with_own_inputs(experiment: Experiment) -> tuple[dict[str, Any], dict[str, str]]:
    """The config with each file's place in the run folder; and those places, by the file."""
    copies: dict[str, str] = {}

    def placed(name: str, record: dict[str, Any]) -> Any:
        is_text = isinstance(value := record[name], str)
        if not (
            is_text and may_be_file(name, record) and os.path.isfile(os.path.expanduser(value))
        ):
            return value
        source = os.path.abspath(os.path.expanduser(value))
        return copies.setdefault(source, f"inputs/{len(copies) + 1}/{os.path.basename(source)}")

    records = [{name: placed(name, entry) for name in entry} for entry in experiment.records]
    config = {"format": FORMAT, "task": "fit", "seed": experiment.seed, "starts": experiment.starts}
    return json.loads(json.dumps(config | {"setup": _SETUP, "records": records})), copies
