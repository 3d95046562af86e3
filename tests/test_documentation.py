"""The examples, and the code and links in the docs."""

import math
import re
import runpy
import sys

import pytest

import qornn_torch
from qornn_torch.experiments.runs.settings import build_task, config_options, resolve
from qornn_torch.experiments.sweeps.grid import read_sweep
from qornn_torch.tasks import QCE

from support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def code_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


def test_readme_example_trains(capsys):
    exec(code_in(ROOT / "README.md"), {})
    best = -10 * math.log10(0.9 * math.exp(-0.6) + 0.1)  # One pass of squeezer and loss.
    assert float(capsys.readouterr().out.split()[-1]) == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("page", [p for p in PAGES[1:] if code_in(p)], ids=lambda page: page.name)
def test_code_in_the_docs_runs(page):
    exec(code_in(page), {"__name__": "page"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_api_page_has_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in qornn_torch.__all__ if f"`{name}" not in text] == []


def test_shipped_configs_are_valid():
    points = read_sweep(ROOT / "configs" / "sweep_qce.yaml").points
    for given in (config_options(QCE, ROOT / "configs" / "qce.yaml"), *points):
        assert build_task(QCE, resolve(QCE, given)).layer.memory_modes == int(
            given["model.memory_modes"]
        )


def test_cell_example_learns_the_delay(capsys):
    runpy.run_path(str(ROOT / "examples" / "cell_loop.py"))
    assert float(capsys.readouterr().out.split()[-1]) > 0.999


def test_santa_fe_example_reports_four_models_that_beat_the_mean(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["santa_fe.py", "--epochs", "5"])
    runpy.run_path(str(ROOT / "examples" / "santa_fe.py"), run_name="__main__")
    errors = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[1:]]
    assert len(errors) == 4
    assert max(errors) < 0.9


def test_tolerance_example_scores_both_trainings_on_real_devices(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["tolerance.py", "--updates", "40"])
    runpy.run_path(str(ROOT / "examples" / "tolerance.py"), run_name="__main__")
    rows = [line.split()[2:4] for line in capsys.readouterr().out.splitlines()[1:]]
    assert [0 < float(mean) < float(ideal) for ideal, mean in rows] == [True, True]
