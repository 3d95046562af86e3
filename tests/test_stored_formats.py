"""What users stored with format 1 must open in every later release. Never remake the samples."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from qornn_torch.datamodules import SqueezedThermalData
from qornn_torch.experiments.sweeps.grid import read_sweep
from qornn_torch.files import load_circuit, load_states
from qornn_torch.hardware import borealis, import_strawberryfields
from qornn_torch.tasks import load_task

from support import CERTIFICATE, SAMPLES, TASKS, close, read_json


def keys(content):
    """Every path of keys in a JSON value."""
    if isinstance(content, list):
        return set().union(*map(keys, content))
    if not isinstance(content, dict):
        return {()}
    return {(key, *rest) for key, value in content.items() for rest in keys(value)}


@pytest.mark.parametrize("name", TASKS)
def test_checkpoint_and_circuit_give_the_stored_result(name):
    task, result = (
        load_task(SAMPLES / name / "checkpoints/last.ckpt"),
        read_json(SAMPLES, name, "result.json"),
    )
    outcome = task.conclude(SqueezedThermalData() if task.metric == "fidelity" else None)
    close(outcome.summary["value"], result["value"], 1e-6)
    close(load_circuit(SAMPLES / name).layer().matrix, outcome.circuit.matrix)


@pytest.mark.parametrize("name", TASKS)
def test_run_folder_resumes(name, qornn):
    shutil.copytree(SAMPLES / name, "run")
    qornn(name, "--out", "run", "--resume")
    stored, again = read_json(SAMPLES, name, "result.json"), read_json("run/result.json")
    close(again["value"], stored["value"], 1e-6)
    assert keys(stored) <= keys(again)
    assert Path("run/metrics.csv").read_text() == (SAMPLES / name / "metrics.csv").read_text()


def test_states_and_their_outputs(qornn):
    assert load_states(SAMPLES / "states.npz").batch_shape == (4,)
    qornn("apply", SAMPLES / "qce", SAMPLES / "states.npz", "--out", "outputs.npz")
    with np.load(SAMPLES / "outputs.npz") as stored, np.load("outputs.npz") as again:
        for name in stored:
            close(again[name], stored[name])


def test_sweep_file():
    assert [point["seed"] for point in read_sweep(SAMPLES / "sweep.yaml").points] == ["0", "1"]


def test_exports_keep_their_keys_and_meaning(qornn):
    qornn("gates", SAMPLES / "entangler", "--out", ".")
    assert keys(read_json(SAMPLES, "gates.json")) <= keys(read_json("gates.json"))
    stored = read_json(SAMPLES, "borealis/report.json")
    angles = borealis.Angles(*(stored[name] for name in borealis.Angles._fields))
    borealis.export(angles, stored["bits"], CERTIFICATE, ".")
    assert keys(stored) <= keys(read_json("report.json"))
    photons = borealis.mean_photons(read_json(SAMPLES, "borealis/gate_args.json"), CERTIFICATE)
    close(photons[::6], stored["photons_per_step"]["limited_range_and_loss"])
    np.save("counts.npy", photons[None])
    qornn("borealis", "analyze", "counts.npy", "--bits", stored["bits"], "--out", "analysis.json")
    for key, value in read_json(SAMPLES, "borealis/analysis.json").items():
        close(read_json("analysis.json")[key], value)


def test_programs_load():
    load = import_strawberryfields().load
    assert load(str(SAMPLES / "unrolled.xbb")).num_subsystems == 3
    gate_args = read_json(SAMPLES, "borealis/gate_args.json")
    close(load(str(SAMPLES / "borealis/program.xbb")).tdm_params, gate_args)
