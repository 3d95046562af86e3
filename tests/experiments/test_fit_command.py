import json
import math
import runpy
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import simulated as sim

import qornn_torch as q
from qornn_torch.experiments import main
from qornn_torch.experiments.runs.experiment import read_experiment
from qornn_torch.experiments.runs.inputs import parts_of
from qornn_torch.files import load_setup, save_setup
from qornn_torch.files.stored.channels import read_channel
from qornn_torch.hardware import borealis
from qornn_torch.hardware.borealis.certificate import warn_of_snapping

from support import CERTIFICATE, ROOT, TINY, close, read_json, wandb_run

RING = ROOT / "configs/setups/ring.yaml", "--transmission", "sweep.csv"


def test_from_a_sweep_to_a_decoder(qornn, refusal, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", "sweep.csv"])
    runpy.run_path(str(ROOT / "examples/simulated_sweep.py"))
    assert Path("sweep.csv").read_text() == (ROOT / "configs/ring_sweep.csv").read_text()
    assert "through (dBm), monitor (dBm). Which one?" in refusal("fit", *RING, "--out", "first")
    assert not Path("first").exists()
    printed = qornn("fit", *RING, "--channel", "through", "--out", "first")
    assert all(text in printed for text in ("in dBm", "1549.6 to 1550.4 nm", "explains the data"))
    result = read_json("first/result.json")
    for name, value in {"coupling": 64, "phase": 0.5, "kept": 90}.items():
        assert abs(result["values"][name] - value) < 3 * result["errors"][name]
    assert wandb_run("first")["history"]["values.kept"] == result["values"]["kept"]
    assert "never overwritten" in refusal("fit", *RING, "--channel", "through", "--out", "first")

    shutil.move("first", "fit")
    Path("sweep.csv").unlink()
    qornn("fit", "fit/config.yaml", "--out", "again")
    assert read_json("again/result.json")["values"] == result["values"]
    close(load_setup("fit/alternative-1.yaml").values()["kept"], result["alternatives"][0]["kept"])

    monkeypatch.setattr("qornn_torch.training.setting_errors.TEST", (2, 8))
    monkeypatch.setattr("qornn_torch.training.setting_errors.VALIDATION", (1, 2))
    main(["qce", "--model.channel", "fit", "--model.delay", "2", *TINY, "--out", "decoder"])
    assert "alternative-1.yaml" in capsys.readouterr().err
    assert 0 < read_json("decoder/result.json")["devices"]["deviation"] < 0.01


def test_options_belong_to_the_record_before_them_as_in_an_experiment(qornn, refusal):
    save_setup("opo.yaml", sim.opo(known=sim.OPO))
    rng = np.random.default_rng(0)
    for name, sign in (("x", 1), ("p", -1)):
        np.save(f"{name}.npy", 2 * sim.opo_trace(rng, (50_000,), sign))
    records = "--homodyne", "x.npy", "--homodyne", "p.npy", "--angle", 90, "deg"
    qornn("fit", "opo.yaml", "--vacuum", 4, *records, "--starts", 1, "--out", "flags")
    Path("experiment.yaml").write_text(
        "setup: opo.yaml\nstarts: 1\nrecords:\n- {homodyne: x.npy, vacuum: 4}\n"
        "- {record: Homodyne, file: p.npy, vacuum: 4, angle: pi/2}"
    )
    qornn("fit", "experiment.yaml", "--out", "file")
    flags, file = (read_json(name, "result.json") for name in ("flags", "file"))
    assert flags["values"] == pytest.approx(file["values"])
    assert (flags["outcome"], round(flags["values"]["theta"], 1)) == ("explains", 0.5)
    assert "unknown option of homodyne 'wires'" in refusal(
        "fit", "opo.yaml", *records, "--wires", 0, 0
    )


@pytest.mark.slow
def test_calibration_finds_the_device_and_the_export_takes_it(qornn):
    rng, bins, shots = np.random.default_rng(0), 64, 100_000
    given = CERTIFICATE | {"squeezing_parameters_mean": {"low": 0.6}}
    true = CERTIFICATE | {"loop_phases": [0.6, -1.0, 2.9], "loop_efficiencies": [0.8, 0.9, 0.7]}
    program = [np.full(bins, 0.6), *rng.uniform(0.2, 1.3, (6, bins))]
    state = borealis.circuit(true, [0.7, *program[1:]]).joint_output(
        (np.broadcast_to(np.eye(2), (bins, 2, 2)), np.zeros((bins, 2)))
    )
    # No sampler reaches this many bins, so these are other counts with the same two moments.
    np.save("shots.npy", sim.counts_with_moments_of(state, shots, rng))
    Path("given.json").write_text(json.dumps(given))
    Path("gate_args.json").write_text(json.dumps([each.tolist() for each in program]))
    qornn(
        "borealis",
        "calibrate",
        "shots.npy",
        "--certificate",
        "given.json",
        "--gate_args",
        ".",
        "--out",
        "run",
    )
    found, result = borealis.load_certificate("run"), read_json("run/result.json")
    assert (result["outcome"], result["undetermined"]) == ("explains", [])
    close(found["squeezing_parameters_mean"]["low"], 0.7, 0.03)
    close(found["loop_efficiencies"], true["loop_efficiencies"], 0.02)
    for loop in range(3):
        off = math.remainder(found["loop_phases"][loop] - true["loop_phases"][loop], math.tau)
        assert abs(off) < 3 * result["errors"][f"loop_phase_{loop}"] < 0.2
    close(
        borealis.mean_photons(
            [program[0] * 0 + found["squeezing_parameters_mean"]["low"], *program[1:]], found
        ),
        borealis.mean_photons([program[0] * 0 + 0.7, *program[1:]], true),
        3e-3,
    )
    angles = [word for name in borealis.Angles._fields for word in (f"--{name}", 1)]
    qornn(
        "borealis",
        "export",
        *angles,
        "--bits",
        "1",
        "--certificate",
        "run",
        "--squeezing",
        "low",
        "--out",
        "export",
    )
    assert read_json("export/report.json")["loop_phases"] == found["loop_phases"]


def calibrated_in_pairs(qornn):
    """Pulses meet only in pairs, in the second loop. That leaves much open, and its phase by pi."""
    draw, turn = np.random.default_rng(0), np.arange(18) // 6
    program = np.zeros((7, 18))
    program[0], program[1], program[2::2] = turn < 2, draw.uniform(-1.5, 1.5, 18), math.pi / 2
    program[4] = np.where(turn == 1, math.pi / 4, 0)
    true = CERTIFICATE | {"loop_phases": [0.5, -0.4, 2.2], "loop_efficiencies": [0.9, 0.99, 0.7]}
    state = borealis.circuit(true, [*program]).joint_output(
        (np.broadcast_to(np.eye(2), (18, 2, 2)), np.zeros((18, 2)))
    )
    shots = np.zeros((40_000, 18), int)
    for pair in ([bin, bin + 6] for bin in range(6, 12)):
        shots[:, pair] = q.sample_photons(state, len(shots), pair)
    np.save("shots.npy", shots)
    given = {name: value for name, value in CERTIFICATE.items() if "squeezing" not in name}
    Path("given.json").write_text(json.dumps(given | {"loop_phases": [0.3, -0.1, 2.5]}))
    Path("gate_args.json").write_text(json.dumps(program.tolist()))
    files = "shots.npy", "--certificate", "given.json", "--gate_args", "."
    qornn("borealis", "calibrate", *files, "--out", "run")


@pytest.mark.slow
def test_calibration_that_leaves_much_open_keeps_near_the_certificate_and_says_so(qornn):
    calibrated_in_pairs(qornn)
    with pytest.warns(q.InputWarning, match="one of 2 that fit as well"):
        first, second = map(borealis.load_certificate, ("run", "run/certificate-2.json"))
    close(first["loop_phases"][1], -0.4, 0.08)
    close(second["loop_phases"][1], math.pi - 0.4, 0.08)
    result = read_json("run/result.json")
    assert None not in result["errors"].values()
    assert result["dof"] > 40
    with warnings.catch_warnings(action="error"):
        warn_of_snapping(1.0, first)


def test_an_alternative_has_the_doubts_of_its_fit(qornn):
    shutil.copytree(Path(__file__).parents[1] / "samples" / "v3" / "fit", "fit")
    result = read_json("fit/result.json") | {"undetermined": ["kept"]}
    Path("fit/result.json").write_text(json.dumps(result))
    with pytest.warns(q.InputWarning, match="could not determine kept") as said:
        read_channel("fit/alternative-1.yaml")
    assert len(said) == 1
    assert "alternative-1.yaml" in parts_of(Path("fit"))


@pytest.mark.slow
def test_the_manuals_opo_runs_again_from_its_folder(qornn, monkeypatch):
    monkeypatch.setattr(sys, "argv", [""])
    runpy.run_path(str(ROOT / "examples/simulated_opo.py"))
    shipped = ROOT / "configs/opo"
    assert Path("p_90mW.csv").read_text() == (shipped / "p_90mW.csv").read_text()
    Path("jitter").touch()  # A variable's name is no file's.
    flaws = "--vacuum", "shot.csv", "--dark", "dark.csv", "--jitter", "jitter"
    printed = qornn("fit", shipped / "experiment.yaml", *flaws, "--starts", 2, "--out", "opo")
    assert printed.count("Without sigma") == 1
    result = read_json("opo/result.json")
    for name, value in {"efficiency": 85, "linewidth": 24, "threshold": 120, "jitter": 35}.items():
        assert abs(result["values"][name] - value) < 3 * result["errors"][name] < 6
    assert result["resonances"][0]["loaded_q"]["value"] is None
    Path("dark.csv").unlink()
    assert len(read_experiment(Path("opo")).loaded()) == 6


def test_flaws_are_typed_as_they_are_given_in_python(monkeypatch):
    given = []
    monkeypatch.setattr(
        "qornn_torch.experiments.runs.fits.run_fit", lambda each, _: given.extend(each.loaded())
    )
    generator = np.random.default_rng(0)
    np.save("shots.npy", sim.pair_shots(generator, 100))
    np.save("x.npy", generator.normal(size=300))
    np.savez("s.npz", frequency=1e9 + 1e7 * sim.CYCLES, h=sim.ring_response(sim.CYCLES))
    Path("a.csv").write_text("f (MHz),power (dBm)\n1,-77\n2,-77\n3,-77\n")
    Path("rate").touch()
    Path("weights.txt").write_text("0\n3\n4\n")
    words = (
        "--counts shots.npy --dark rate 0.05 --skip 3,7 "
        "--homodyne x.npy --pulse 0 3 4 --jitter 2 deg --dark 0.1 "
        "--homodyne x.npy --pulse weights.txt "
        "--transmission s.npz --delay 12 ns --dispersion 5MHz --shared_baseline "
        "--noise_spectrum a.csv --vacuum=-80dBm --dark 1pW"
    )
    main(["fit", str(RING[0]), *words.split()])
    counts, trace, same, sweep, spectrum = given
    assert ([flaw.text for flaw in counts.dark], counts.count) == (["rate", "0.05"], 98)
    close(trace.samples.flatten(), np.load("x.npy").reshape(-1, 3) @ [0, 0.6, 0.8])
    close(same.samples, trace.samples)
    close([trace.jitter.number, trace.shot_noise.dark.item()], [math.radians(2), 0.1])
    assert (sweep.delay.number, sweep.dispersion.number) == pytest.approx((12e-9, 5e6))
    assert sweep.shared_baseline is True
    close([spectrum.values[0], 1e12 * spectrum._dark.powers[0]], [10**0.3, 1])
