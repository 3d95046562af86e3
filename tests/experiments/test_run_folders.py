"""A run folder stands alone, and what a run prints can be taken at its word."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import qornn_torch as q
from qornn_torch.experiments import main, train
from qornn_torch.tasks import STQM, Task, load_task

from support import F64, ROOT, SAMPLES, TINY, close, random_series, read_json


class Tracking(Task):
    """Its target is in a file, and it takes any option."""

    def __init__(self, target: str | None = None, anything=None, label: str = "", cap: float = 1):
        super().__init__()
        self.target = 3.0 if target is None else float(Path(target).read_text())
        self.anything, self.label, self.cap = anything, label, cap
        self.layer = q.QORNN(1, 1, ensemble=2, dtype=F64)

    def cost(self, batch):
        return self.target + self.layer.matrix[:, 0, 0].square()

    def details(self, data):
        return {"given": repr((self.anything, self.label, self.cap))}


class Hybrid(Task):
    def __init__(self, head: str = "linear", restarts: int | None = None):
        super().__init__()
        layer = q.QORNN(1, 1, loop_efficiency=0.9, ensemble=restarts)
        heads = {"linear": nn.Linear(1, 1), "norm": nn.BatchNorm1d(8), "dropout": nn.Dropout(0.2)}
        block = q.QORNNBlock(q.DisplacementEncoder(1, 1), layer, q.PhotonReadout())
        self.net = nn.Sequential(block, heads[head])

    def make_data(self, seed):
        return [torch.randn(4, 8, 1) for _ in range(2)]

    def cost(self, x):
        return (self.net(x)[..., 1:, :] - x[:, :-1] ** 2).square().mean((-3, -2, -1))


def mine(*arguments):
    main(arguments, tasks=[Tracking])


def test_moved_folder_runs_and_resumes_without_its_input_files(qornn, refusal, interrupted):
    Path("lab").mkdir()
    shutil.copy(ROOT / "configs" / "ring.csv", "lab")
    part = "{part: beam_splitter, wires: [0, 1], theta: {train: true}}"
    Path("lab/decoder.yaml").write_text(f"{{io_modes: 1, loops: [1], parts: [{part}]}}")
    np.savez("lab/states.npz", cov=random_series(1, 400).cov.numpy())
    options = ["qce", "--model.channel", "lab/ring.csv", "--model.circuit", "lab/decoder.yaml"]
    options += ["--data.file", "lab/states.npz", "--model.restarts=2", "--model.delay=1"]
    qornn(*options, "--trainer.max_steps=2", "--out", "lab/first")
    options += ["--start_from", "lab/first", "--trainer.max_steps=60"]
    qornn(*options, "--out", "unbroken")
    interrupted(lambda: qornn(*options, "--out", "run"))
    Path("lab/ring.csv").write_text("0.5")
    assert "other content" in refusal(*options, "--out", "run", "--resume")
    shutil.rmtree("lab")
    Path("far").mkdir()
    shutil.move("run", "far/moved")
    qornn("qce", "--config", "far/moved/config.yaml", "--out", "again")
    qornn(*options, "--out", "far/moved", "--resume")
    assert "finished already" in qornn("qce", "--out", "far/moved", "--resume")
    results = [read_json(folder, "result.json") for folder in ("unbroken", "again", "far/moved")]
    assert results[0] == results[1] == results[2]


def test_file_of_a_users_option_travels_too(interrupted):
    Path("target.txt").write_text("5")
    interrupted(lambda: train(Tracking("target.txt"), out="run", max_steps=60, seed=0))
    shutil.move("run", "moved")
    first = train(Tracking("target.txt"), out="moved", resume=True)
    Path("target.txt").unlink()
    mine("tracking", "--config", "moved/config.yaml", "--out", "again")
    assert read_json("again/result.json") == first
    assert load_task("moved", [Tracking]).target == 5


def test_options_come_back_as_they_went_in():
    texts = ["007", "1e3", "pi", "none", "true", "", " a ", "[1]", "(1, 2)", "inf", "é\t\n"]
    numbers = [math.inf, -math.inf, math.nan, 1.0, 1e22, 1e-7, 2**70 + 1, True, None]
    for options in (
        {"anything": "007", "label": "none", "cap": math.inf},
        {"anything": {"texts": texts, "numbers": numbers}, "label": " 1 "},
    ):
        first = train(Tracking(**options), out="run", max_steps=1, seed=0)
        assert train(Tracking(**options), out=first.folder, resume=True)["given"] == first["given"]
        mine("tracking", "--config", first.folder / "config.yaml", "--out", first.folder / "again")
        assert read_json(first.folder, "again", "result.json") == first
        assert load_task(first.folder, [Tracking]).details(None)["given"] == first["given"]


def test_config_of_format_3_runs_from_its_own_inputs(qornn):
    sample = SAMPLES.with_name("v3") / "run"
    qornn("qce", "--config", sample / "config.yaml", "--out", "again")
    close(read_json("again/result.json")["value"], read_json(sample, "result.json")["value"], 1e-8)


@pytest.mark.parametrize("options", [{}, {"head": "norm"}, {"head": "dropout"}, {"restarts": 2}])
def test_hybrid_model_resumes(options, interrupted, monkeypatch):
    monkeypatch.setattr(Hybrid, "race_updates", 60)
    monkeypatch.setattr(Hybrid, "default_updates", 60)
    unbroken = train(Hybrid(**options), seed=1)
    interrupted(lambda: train(Hybrid(**options), seed=1, out="run"))
    assert train(Hybrid(**options), out="run", resume=True) == unbroken
    main(["hybrid", "--out", "run", "--resume"], tasks=[Hybrid])
    assert read_json("run/result.json") == unbroken


def test_default_score_is_called_minus_the_cost():
    result = train(Tracking(), max_steps=60)
    assert repr(result).split("\n")[0].split() == [
        "score",
        "(minus",
        "the",
        "cost)",
        f"{result.value:.6f}",
    ]
    assert result.value < -3
    assert "minus" not in repr(train(STQM(restarts=1), max_steps=1))


def test_run_that_changes_no_weight_says_so(qornn):
    class Flat(Tracking):
        def cost(self, batch):
            return 0 * super().cost(batch)

    assert "untrained" in repr(train(Flat(), max_steps=5, seed=1))
    assert "untrained" in Tracking().conclude().summary["note"]
    assert "untrained" not in qornn("stqm", *TINY)


def test_examples_are_copied_and_replace_nothing(qornn, refusal):
    for _ in range(2):
        qornn("examples", ".")
    for name in (
        "configs/ring.csv",
        "configs/setups/source.yaml",
        "examples/santa_fe.py",
        "train.py",
    ):
        assert Path(name).read_bytes() == (ROOT / name).read_bytes()
    Path("configs/ring.csv").write_text("mine")
    assert "nothing was copied" in refusal("examples", ".")
    assert Path("configs/ring.csv").read_text() == "mine"


def test_users_task_keeps_a_name_that_a_command_took_later():
    main(
        ["examples", "--trainer.max_steps=1", "--out=run"],
        [type("Examples", (Tracking,), {"name": "examples"})],
    )
    assert read_json("run/result.json")["task"] == "examples"
