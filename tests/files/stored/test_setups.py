import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch

import qornn_torch as q
from qornn_torch.files import load_setup, save_setup
from qornn_torch.optics import Loss

from support import F64, ROOT, close, random_series

E = math.exp(-2)
RING = """io_modes: 1
loops: [6]
parts:
  - {part: beam_splitter, wires: [0, 1], theta: {train: [0, pi/2], start: pi/4}}
  - {part: phase_shifter, wires: [1], phi: {value: [-3pi/4, 1e-1], error: 0.02}}
  - {part: loss, wires: [1], efficiency: 0.85}
"""


def shipped(name):
    return load_setup(ROOT / "configs" / "setups" / f"{name}.yaml")


def shipped_with(name, **variables):
    description = shipped(name).to_dict()
    description["variables"] |= variables
    return q.Circuit.from_dict(description, dtype=F64).requires_grad_(False)


def variance(circuit, steps, x=(), p=()):
    weights = np.concatenate(
        [np.pad(w, (0, len(steps) * circuit.io_modes - len(w))) for w in (x, p)]
    )
    return weights @ circuit.steady_output(steps).cov.numpy() @ weights


def test_cluster_states_have_their_published_nullifiers():
    line = shipped("cluster_1d")
    close(
        [variance(line, [0, 1], x=[1, 1, 1, -1]), variance(line, [0, 1], p=[1, 1, -1, 1])],
        [4 * E] * 2,
    )
    lossy = q.Cascade(
        line, q.Circuit(2, parts=[Loss(w, efficiency=0.7) for w in (0, 1)], dtype=F64)
    )
    close(variance(lossy, [0, 1], x=[1, 1, 1, -1]), 4 * (0.7 * E + 0.3))
    close(variance(shipped("cluster_2d"), [0, 1, 12, 13], x=[1, 1, -1, -1, -1, 1, -1, 1]), 8 * E)


def test_one_loop_makes_epr_pairs():
    loop = shipped("epr_loop")
    close([variance(loop, [3, 4], x=[1, -1]), variance(loop, [3, 4], p=[1, 1])], [2 * E] * 2)


@pytest.mark.parametrize("megahertz", [0.1, 17, 1000])
@pytest.mark.parametrize(("x", "efficiency"), [(0.05, 0.6), (0.6, 0.85), (0.95, 1)])
def test_opo_has_the_textbook_spectra(megahertz, x, efficiency):
    powers = {"pump": f"{0.08 * x**2} W", "threshold": "80 mW"}
    opo = shipped_with("opo", efficiency=efficiency, linewidth=f"{megahertz} MHz", **powers)
    f = megahertz * np.array([0, 0.01, 0.1, 0.5, 1, 3, 10])
    for angle, sign, name in ((0, 1, "squeezing"), (math.pi / 2, -1, "antisqueezing")):
        expected = 1 - sign * 4 * efficiency * x / ((1 + sign * x) ** 2 + (2 * f / megahertz) ** 2)
        np.testing.assert_allclose(opo.noise_spectrum(f, angle, unit="MHz")[:, 0], expected, 4e-6)
        close(opo.variable(name), -sign * 10 * np.log10(expected[0]), 1e-9)


def test_add_drop_ring_has_the_textbook_powers():
    ring = shipped_with("add_drop", coupling="20 %", drop_coupling="7 %", phase=2.2, kept="81 %")
    f, (t1, t2, a) = np.linspace(-80, 80, 161), np.sqrt([0.8, 0.93, 0.81])
    beat = 2 * t1 * t2 * a * np.cos(2.2 - 2 * np.pi * f / 100)
    drop = (1 - t1**2) * (1 - t2**2) * a
    powers = [
        [t1**2 + (t2 * a) ** 2 - beat, drop + 0 * f],
        [drop + 0 * f, t2**2 + (t1 * a) ** 2 - beat],
    ]
    found = ring.frequency_response(f, "GHz").abs().permute(1, 2, 0) ** 2
    close(found, np.array(powers) / (1 + (t1 * t2 * a) ** 2 - beat))


def test_teleportation_adds_the_noise_of_its_pair():
    sent = random_series(1, 3)
    outputs, _ = shipped("teleportation")(q.product(sent, q.vacuum(2, dtype=F64)))
    close(q.reduced(outputs, [2]), (sent.cov + 2 * E * torch.eye(2, dtype=F64), sent.mean))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_setup_reads_alike_as_typed_and_as_saved(encoding):
    Path("ring.yaml").write_text(RING)
    typed = (
        RING.replace("beam_splitter", "Beam Splitter")
        .replace("  -", "\t-")
        .replace("pi/4}", "π / 4}")
    )
    Path("typed.yml").write_text(
        f"# für später\n{typed.replace('loops', 'Loops')}", encoding, newline="\r\n"
    )
    ring = load_setup("ring.yaml")
    close(ring.to_dict()["parts"][1]["phi"]["value"], [-0.75 * math.pi, 0.1])
    for name in ("saved.yaml", "saved.json"):
        save_setup(name, ring)
    series = random_series(1, 14)
    for name in ("typed.yml", "saved.yaml", "saved.json"):
        close(load_setup(name)(series), ring(series))
    assert json.loads(Path("saved.json").read_text())["format"] == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("wires: [1], eff", "wires: [2], eff", r"ring.yaml: Part 3 .*loss.*no wire 2"),
        ("wires: [0, 1]", "wires: [0]", "Part 1 .*2 wires"),
        ("phase_shifter", "phase_shiftr", "Part 2 .*Did you mean phase_shifter"),
        ("efficiency", "eficiency", "Part 3 .*Did you mean efficiency"),
        ("error", "eror", "Part 2 .*Did you mean error"),
        ("[0, pi/2]", "[pi/2, 0]", "Part 1 .*range of theta.* is empty"),
        ("start: pi/4", "start: 2", "Part 1 .*start of theta"),
        ("0.85", "85", r"Part 3 .*efficiency must be a number in \[0, 1\]"),
        ("0.85", "0,85", "Part 3 .*decimal point"),
        (", efficiency: 0.85", "", "Part 3 .*needs the setting efficiency"),
        ("0.85", "\"open('sprung', 'w')\"", "Part 3 .*must be a number"),
        ("0.85", "9**9**9**9", "must be a number"),
        (
            "efficiency: 0.85",
            "efficiency: 0.85, Efficiency: 0.5",
            "as efficiency and as Efficiency",
        ),
        ("[-3pi/4, 1e-1]", "[0,785, 1,571]", "Part 2 .*comma before 785 may be a decimal mark"),
        ("[0, pi/2]", "[0,05]", "comma before 05"),
        ("start: pi/4", "start: pi/4, Train: false", "train is given twice"),
        ("[6]", "[0]", "length in loops"),
        ("loops", "format: 3\nloops", "format 3"),
        ("loops", "loop", "Did you mean loops"),
    ],
)
def test_mistake_is_named_with_its_position(old, new, message):
    Path("ring.yaml").write_text(RING.replace(old, new))
    with pytest.raises(q.InputError, match=message):
        load_setup("ring.yaml")
    assert not Path("sprung").exists()


def test_commas_without_spaces_part_numbers_where_they_can_do_nothing_else():
    typed = "{wires: [0,1], part: beam_splitter, theta: [0,1,1], phi: [0.5,1, 2]}"
    Path("a.yaml").write_text(f"io_modes: 1\nloops: [1,6, 36]\nparts: [{typed}]")
    read = load_setup("a.yaml").to_dict()
    assert (read["loops"], read["parts"][0]["theta"]) == ([1, 6, 36], [0, 1, 1])
    assert read["parts"][0]["phi"] == [0.5, 1, 2]
    Path("a.json").write_text(json.dumps(read).replace("0.0, 1.0, 1.0", "0,785, 1,571"))
    with pytest.raises(q.InputError, match="decimal mark"):
        load_setup("a.json")


def test_merge_keys_work_and_own_entries_win():
    parts = ["&loss {part: loss, wires: [0], efficiency: 0.9}", "{efficiency: 0.5, <<: *loss}"]
    parts += ["{<<: [{efficiency: 1}, *loss]}"] * 30
    Path("a.yaml").write_text(f"io_modes: 1\nparts: [{', '.join(parts)}]")
    close(load_setup("a.yaml").impulse_response(1)[0, 0, 0] ** 2, 0.45)


def test_aliases_cannot_stand_for_a_huge_file():
    lines = [f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}*a{n}]" for n in range(9)]
    Path("a.yaml").write_text("\n".join(["a0: &a0 [1]", *lines]))
    with pytest.raises(q.InputError, match="aliases stand for"):
        load_setup("a.yaml")


def test_member_of_an_ensemble_is_saved_by_its_number():
    circuits = load_setup(ROOT / "configs" / "setups" / "source.yaml", ensemble=3)
    with pytest.raises(q.InputError, match="member="):
        save_setup("one.yaml", circuits)
    save_setup("one.yaml", circuits, member=np.int64(2))
    close(load_setup("one.yaml").impulse_response(9), circuits.impulse_response(9)[2])


def test_long_schedule_is_printed_with_its_length():
    part = Loss(0, efficiency=np.linspace(0, 1, 1500))
    assert repr(part).endswith("... (1,500 in all)])")
