"""What users stored with a release must open in every later release. Never remake the samples."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from qornn_torch import InputWarning, mean_photons, vacuum
from qornn_torch.datamodules import SqueezedThermalData
from qornn_torch.experiments.runs.settings import resolve
from qornn_torch.experiments.sweeps.cells import name_of
from qornn_torch.experiments.sweeps.grid import read_sweep
from qornn_torch.files import load_circuit, load_setup, load_states
from qornn_torch.hardware import borealis, import_strawberryfields
from qornn_torch.tasks import QCE, load_task

from support import CERTIFICATE, F64, ROOT, SAMPLES, TASKS, close, read_json

MORE = SAMPLES.with_name("v1_more")  # Also written by release 0.1.0.
SECOND = SAMPLES.with_name("v2")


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


@pytest.mark.parametrize("release", [MORE, SAMPLES.with_name("v2_more")], ids=["0.1", "0.2"])
@pytest.mark.parametrize("name", TASKS)
def test_interrupted_run_ends_where_the_released_version_would_have(name, release, qornn):
    shutil.copytree(release / "interrupted" / name, "run")
    qornn(name, "--out", "run", "--resume")
    qornn(name, "--config", "run/config.yaml", "--out", "again")
    expected = read_json(release, "interrupted", f"{name}.json")
    for result in (read_json("run/result.json"), read_json("again/result.json")):
        close(result["value"], expected["value"], 1e-8)
        close(list(result["spread"].values()), list(expected["spread"].values()), 1e-7)


def test_checkpoint_with_numpy_options_opens():
    path = MORE / "numpy_options.ckpt"
    for task in (load_task(path), QCE.load_from_checkpoint(path)):
        assert task.layer.loop_efficiency == 0.9


def test_config_without_a_format_keeps_its_updates_and_its_sweep_cell():
    Path("grid.yaml").write_text(
        "task: qce\nmodel: {restarts: 1, memory_modes: 1, loop_efficiency: 1}\ngrid: {seed: [0]}"
    )
    (point,) = read_sweep(Path("grid.yaml")).points
    settings = resolve(QCE, point | {"trainer.enable_progress_bar": False})
    assert (settings["trainer"]["max_steps"], settings["trainer"]["race"]) == (1000, False)
    assert name_of(QCE, settings, {}) == "56a384c1f5372c28"  # As release 0.1.0 named it.


@pytest.mark.parametrize(("name", "task"), [("response", "qce"), ("setup", "entangler")])
def test_run_of_format_2_opens_and_resumes(name, task, qornn):
    stored = read_json(SECOND, name, "result.json")
    shutil.copytree(SECOND / name, "run")
    loaded = load_task("run")
    outcome, series = loaded.conclude(loaded.make_data(0)), vacuum(1, (5,), dtype=F64)
    close(outcome.summary["value"], stored["value"], 1e-6)
    close(load_circuit("run").layer()(series), outcome.circuit.layer()(series))
    qornn(task, "--out", "run", "--resume")
    close(read_json("run/result.json")["value"], stored["value"], 1e-6)
    assert keys(stored) <= keys(read_json("run/result.json"))


def test_setups_states_and_schedules_of_the_second_release_open():
    series = load_states(SECOND / "states.npz")
    close(load_setup(SECOND / "setup")(series), load_circuit(SECOND / "setup").layer()(series))
    chain = load_setup(SECOND / "response" / "chain.yaml")
    close(chain(series)[0], load_circuit(SECOND / "response").layer()(series)[0])
    photons = mean_photons(load_setup(SECOND / "schedule")(vacuum(1, (216,), dtype=F64))[0])
    close(photons[::6, 0], read_json(SECOND, "schedule", "report.json")["photons_per_step"])


def test_setup_of_format_2_opens():
    circuit = load_setup(SAMPLES.with_name("v3") / "setup.yaml")
    close(list(map(float, circuit.values().values())), [90, 20, 1, 0.9])
    close(mean_photons(circuit.steady_output()), [0.0011663990764283205], 1e-12)


def test_fit_of_format_2_runs_again_with_its_flaws(qornn):
    folder = SAMPLES.with_name("v5_fit") / "fit"
    qornn("fit", folder / "config.yaml", "--out", "again")
    stored, again = read_json(folder, "result.json"), read_json("again/result.json")
    assert keys(stored) <= keys(again)
    for entry in ("values", "errors"):
        assert again[entry] == pytest.approx(stored[entry], rel=1e-4)
    close(load_setup(folder).variable("squeezing"), stored["derived"]["squeezing"]["value"], 1e-6)


def test_fit_of_format_1_runs_again_and_is_a_channel(qornn):
    folder = SAMPLES.with_name("v3") / "fit"
    stored = read_json(folder, "result.json")
    qornn("fit", folder / "config.yaml", "--out", "again")
    assert keys(stored) <= keys(read_json("again/result.json"))
    assert read_json("again/result.json")["values"] == pytest.approx(stored["values"], rel=1e-4)
    with pytest.warns(InputWarning, match="2 solutions"):
        channel = QCE(channel=folder, restarts=1).link
    close(channel.values()["kept"], stored["values"]["kept"])
    assert channel.frequency_response([0]) != channel.draw_errors().frequency_response([0])


def test_decoder_with_a_time_step_and_a_carrier_opens(qornn):
    folder, known = SAMPLES.with_name("v5_timing"), {"time_step": 2e-11, "carrier": 1.934e14}
    load_task(folder).saved_circuit().save("circuit.npz")
    for source in (folder, "circuit.npz"):
        qornn("gates", source, "--out", "again")
        again = read_json("again/gates.json")
        assert keys(read_json(folder, "gates.json")) <= keys(again)
        assert {name: again[name] for name in known} == pytest.approx(known, abs=0)
    chain, series = load_setup(folder / "chain.yaml"), load_states(SECOND / "states.npz")
    close(chain(series)[0], load_circuit(folder).layer()(series)[0])
    assert {name: chain.variable(name).item() for name in known} == pytest.approx(known, abs=0)


def test_calibrated_certificate_of_format_1_opens():
    found = borealis.load_certificate(SAMPLES.with_name("v3") / "certificate.json")
    close(found["squeezing_parameters_mean"]["low"], 0.7, 0.03)


@pytest.mark.usefixtures("short_polish")
def test_setup_with_errors_races_unless_its_config_is_older(qornn):
    setup = ROOT / "configs/setups/source.yaml"
    for version, updates in ((2, 7), (3, 3)):
        Path("run.yaml").write_text(
            f"format: {version}\nmodel: {{circuit: {setup}, restarts: 2, spacing: 2}}"
        )
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(TASKS["entangler"], "default_updates", 7)
            patch.setattr(TASKS["entangler"], "race_updates", 3)
            patch.setattr("qornn_torch.training.setting_errors.TEST", (2, 4))
            qornn("entangler", "--config", "run.yaml", "--out", version)
        assert read_json(str(version), "result.json")["updates"] == updates
