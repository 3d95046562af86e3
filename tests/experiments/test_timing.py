"""The time step and the carrier, on their way from a channel's file to a decoder's gates."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import qornn_torch as q
from qornn_torch.experiments.cli import main
from qornn_torch.experiments.sweeps import cells
from qornn_torch.files import load_circuit, load_setup
from qornn_torch.files.stored.channels import stored_timing
from qornn_torch.tasks import QCE, load_task

from support import ROOT, SAMPLES, TINY, read_json

pytestmark = pytest.mark.filterwarnings("ignore:.*solutions that fit as well")

FIT = SAMPLES.with_name("v3") / "fit"
OF_THE_FIT = {"time_step": 1e-11, "carrier": read_json(FIT, "result.json")["records"][0]["carrier"]}
RING = "io_modes: 1\nloops: [1]\nparts: [{part: beam_splitter, wires: [0, 1]}]\n"


def exactly(expected):
    return pytest.approx(expected, rel=1e-14, abs=0)


def timing_of(channel, **options):
    task = QCE(channel=channel, restarts=1, delay=1, **options)
    found = stored_timing(task.saved_circuit())
    assert stored_timing(QCE(**task.hparams).saved_circuit()) == found
    return found


def fit_with(**entries):
    shutil.copytree(FIT, "fit")
    Path("fit/result.json").write_text(json.dumps(read_json(FIT, "result.json") | entries))


@pytest.mark.parametrize("channel", ["fit", "fit/alternative-1.yaml"])
def test_gates_keep_them_when_the_fit_is_gone(channel, qornn, monkeypatch):
    for name in ("VALIDATION", "TEST"):
        monkeypatch.setattr(f"qornn_torch.training.setting_errors.{name}", (1, 2))
    fit_with()
    options = "--model.objective", "transmissivity", "--model.delay", 1, *TINY
    qornn("qce", "--model.channel", channel, *options, "--out", "run")
    shutil.rmtree("fit")
    Path("run").rename("moved")
    for name in ("result.json", "circuit.npz"):
        Path("moved", name).unlink()
    qornn("qce", "--out", "moved", "--resume")
    shutil.rmtree("moved/inputs")
    assert stored_timing(load_task("moved").saved_circuit()) == exactly(OF_THE_FIT)
    assert "time step is 10 ps" in qornn("gates", "moved")
    gates, chain = read_json("moved/gates.json"), load_setup("moved/chain.yaml")
    assert {name: gates[name] for name in OF_THE_FIT} == exactly(OF_THE_FIT)
    assert {name: float(chain.variable(name)) for name in OF_THE_FIT} == exactly(OF_THE_FIT)
    assert timing_of("moved/chain.yaml") == exactly(OF_THE_FIT)


def test_a_worker_gets_them_with_one_solution():
    cells.store(Path("sent/alternative-1.yaml"), cells.read_input(FIT / "alternative-1.yaml"))
    assert timing_of("sent/alternative-1.yaml") == exactly(OF_THE_FIT)


def test_a_port_of_a_fit_has_them():
    fit_with()
    ring = (ROOT / "configs/setups/add_drop.yaml").read_text()
    Path("fit/setup.yaml").write_text(
        ring.replace("%]}", "%], start: 9 %}").replace("{train: true}", "1")
    )
    assert timing_of("fit/setup.yaml", port=(1, 0)) == exactly(OF_THE_FIT)


def test_a_carrier_in_doubt_is_left_out():
    fit_with(records=[{"carrier": 1.9e14}, {"kind": "counts"}, {"carrier": 2e14}])
    with pytest.warns(q.InputWarning, match="different carriers"):
        assert timing_of("fit") == exactly({"time_step": 1e-11})
    Path("fit/result.json").write_text('{"task": "fit", "records": [{"carrier": 0.1}]}')
    Path("fit/setup.yaml").write_text(RING)  # Its frequencies were in cycles per step.
    assert timing_of("fit/setup.yaml") == {}


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("a.yaml", RING + "time_step: {train: [1 ns, 9 ns], start: 4 ns}", {"time_step": 4e-9}),
        ("a.yaml", RING + "variables: {Carrier: 5 GHz}", {"carrier": 5e9}),
        ("a.yaml", RING + "variables: {carrier: 5}", {}),
        ("a.csv", "time (ps), h\n50, 0.1\n10, 0.5\n30, 0.2", {"time_step": 2e-11}),
        ("a.csv", "step, time (ns), h\n2, 7, 0.5\n5, 13, 0.2", {"time_step": 2e-9}),
        ("a.csv", "time, h\n0, 0.5\n0.2, 0.2", {}),
        ("a.csv", "# carrier: the usual one\nh\n0.5\n0.2", {}),
        (
            "a.csv",
            "# Time step = 3 us\n# carrier: 1550 nm\nreal, imag\n0.5, 0\n0.2, 0.1",
            {"time_step": 3e-6, "carrier": 299792458 / 1550e-9},
        ),
    ],
)
def test_setups_and_responses_give_what_they_state(name, text, expected):
    Path(name).write_text(text)
    assert timing_of(name) == exactly(expected)


def test_a_decoder_of_format_2_has_the_time_step_of_its_channel():
    Path("a.yaml").write_text(RING + "time_step: 56 ns")
    QCE(channel="a.yaml", restarts=1).saved_circuit().save("circuit.npz")
    assert np.load("circuit.npz")["format"] == 2
    assert stored_timing(load_circuit("circuit.npz")) == exactly({"time_step": 56e-9})


def test_a_run_that_knows_neither_keeps_the_old_formats(qornn):
    QCE(channel=[0.5, 0.1j], restarts=1).saved_circuit().save("circuit.npz")
    qornn("gates", "circuit.npz")
    assert (np.load("circuit.npz")["format"], read_json("gates.json")["format"]) == (2, 1)
    assert load_setup("chain.yaml").time_step is None


@pytest.mark.parametrize("path", ["fit", "fit/alternative-1.yaml"])
def test_gates_of_a_failed_fit_say_so(path, capsys, monkeypatch):
    monkeypatch.setattr("qornn_torch.experiments.cli.gates.save_figure", lambda *_: None)
    fit_with(outcome="fails")
    main(["gates", path])
    assert "did not explain its data" in capsys.readouterr().err
