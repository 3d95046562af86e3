import math
import os
import random
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from matplotlib.figure import Figure

import qornn_torch as q
from qornn_torch import plots
from qornn_torch.experiments.runs.settings import build_task, resolve
from qornn_torch.experiments.sweeps.grid import read_sweep
from qornn_torch.files import load_circuit, load_setup, save_setup
from qornn_torch.optics import BeamSplitter, Control, Delay, Fixed, Loss, Squeezer, Trained
from qornn_torch.tasks import QCE, Entangler, load_task

from support import F64, TINY, close

LABORATORY = """
io_modes: 1
loops: [112 ns]
time_step: 56 ns
variables:
  split: {train: [0 %, 50 %], start: 20 %}
  Pump: {train: [0 dB, 2 dB], start: 1 dB, error: 0.1 dB}
  kept: {train: [0.7, 1], start: 0.9, prior: [0.96, 0.01]}
parts:
  - {part: beam_splitter, wires: [0, 1], theta: asin(sqrt(split))}
  - {part: squeezer, wires: [1], r: pump}
  - {part: phase_shifter, wires: [1], phi: {train: [0 deg, 180 deg], start: 90 deg}}
  - {part: loss, wires: [1], efficiency: kept^2}
  - {part: loss, wires: [0], efficiency: -0.5 dB}
  - {part: delay, wires: [0], steps: 0.168 us}
"""
SERIES = q.squeezed(torch.linspace(0, 1, 9, dtype=F64))


def laboratory(**options):
    return q.Circuit.from_dict(yaml.safe_load(LABORATORY), dtype=F64, **options)


def one_part(part, **options):
    return q.Circuit(1, [1], [BeamSplitter(0, 1), part], dtype=F64, **options)


def test_variables_and_units_mean_their_plain_numbers():
    parts = [
        BeamSplitter(0, 1, theta=math.asin(math.sqrt(0.2))),
        Squeezer(1, r=math.log(10) / 20),
        q.optics.PhaseShifter(1, phi=math.pi / 2),
        Loss(1, efficiency=0.81),
        Loss(0, efficiency=10**-0.05),
        Delay(0, steps=3),
    ]
    close(laboratory()(SERIES), q.Circuit(1, [2], parts, dtype=F64)(SERIES))
    values = {name: value.item() for name, value in laboratory().values().items()}
    assert values == pytest.approx({"split": 20, "Pump": 1, "kept": 0.9, "parts[2].phi": 90})


def test_one_name_is_one_value_with_one_gradient():
    pump = Trained(0, 1, name="pump", start=0.4)
    parts = [Squeezer(0, r=pump), Squeezer(1, r=-np.float64(1) * pump), BeamSplitter(0, 1)]
    source = q.Circuit(2, [], parts, ensemble=3, dtype=F64)
    negativity = q.log_negativity(source.steady_output())
    close(negativity, [0.8] * 3)
    (weight,) = source.parameters()
    slopes = [
        torch.autograd.grad(y.sum(), weight) for y in (negativity, 2 * source.values()["pump"])
    ]
    close(*slopes)


def test_a_variable_has_one_error_for_all_its_parts():
    parts = [Squeezer(0, r="pump"), Squeezer(0, r="-pump")]
    shared = q.Circuit(1, [], parts, variables={"pump": Fixed(0.5, 0.1)}, ensemble=500, dtype=F64)
    close(shared.draw_errors().steady_output().cov, torch.eye(2).expand(500, 2, 2))
    one = q.Circuit(1, [], [Squeezer(0, r=Fixed("6 dB", "0.5 dB"))], ensemble=4000, dtype=F64)
    levels = -10 * one.draw_errors().steady_output().cov[:, 0, 0].log10()
    close((levels.mean(), levels.std()), (6, 0.5), 0.02)


def test_variables_may_be_schedules_and_controls():
    variables = {"a": [0.1, 0.2], "b": Control(0), "c": "a + b"}
    named = one_part(Squeezer(1, r=["c", "2*c", 0]), variables=variables)
    b = torch.rand(9, 1, dtype=F64) / 9
    r = (b[:, 0] + torch.tensor(5 * [0.1, 0.2], dtype=F64)[:9]) * torch.tensor(3 * [1, 2, 0])
    close(named(SERIES, controls=b)[0], one_part(Squeezer(1, r=r))(SERIES)[0])


@pytest.mark.parametrize("name", ["setup.yaml", "setup.json"])
def test_variables_and_units_survive_saving(name):
    circuit = laboratory(ensemble=2)
    for weight in circuit.parameters():
        weight.data[1] += 0.1
    save_setup(name, circuit, member=1)
    again = load_setup(name)
    close(again(SERIES)[0].cov, circuit(SERIES)[0].cov[1])
    close(again.values()["Pump"], circuit.values()["Pump"][1])
    assert all(word in Path(name).read_text() for word in ("112 ns", "-0.5 dB", "kept^2", "prior"))
    assert (again.to_dict()["format"], one_part(Loss(1, efficiency=0.5)).to_dict()["format"]) == (
        2,
        1,
    )


@pytest.mark.slow
def test_variables_survive_runs_sweeps_and_exports(qornn):
    Path("lab.yaml").write_text(LABORATORY)
    qornn("entangler", "--model.circuit", "lab.yaml", "--model.spacing", 2, *TINY, "--out", "run")
    trained = load_setup("run")
    assert trained.values().keys() == load_task("run").layer.values().keys()
    assert trained.values()["Pump"] != 1
    close(load_circuit("run").layer()(SERIES), trained(SERIES))
    Path("grid.yaml").write_text("task: entangler\ngrid: {model.circuit: [lab.yaml]}")
    (point,) = read_sweep(Path("grid.yaml")).points
    swept = build_task(Entangler, resolve(Entangler, point))
    assert swept.layer.values().keys() == trained.values().keys()
    assert "asin(sqrt(split))" in qornn("gates", "run")


def test_stages_of_a_cascade_keep_their_own_variables():
    first, second = laboratory(), laboratory()
    for weight in second.parameters():
        weight.data += 0.2
    joined = q.Circuit.from_dict(q.optics.export.as_setup(q.Cascade(first, second), 0), dtype=F64)
    close(joined(SERIES)[0], q.Cascade(first, second)(SERIES)[0])


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (Squeezer(1, r="90 deg"), "is an angle, but takes r or dB"),
        (Squeezer(1, r="-6 dB"), "sign of -6 dB is ambiguous"),
        (Loss(1, efficiency="0.5 dB"), "sign of 0.5 dB is ambiguous"),
        (Loss(1, efficiency="loss"), "sign of 3 dB is ambiguous"),
        (Loss(1, efficiency="-loss * 50%"), "multiplies dB by %"),
        (Squeezer(1, r=["loss", 6]), "has no unit"),
        (Loss(1, efficiency="120%"), "efficiency"),
        (Loss(1, efficiency="2 * x"), "where x ="),
        (BeamSplitter(0, 1, theta="50%"), "takes an angle"),
        (BeamSplitter(0, 1, theta=Trained(0.1, "90 deg")), "has no unit"),
        (BeamSplitter(0, 1, theta="sqrt(x - 1)"), "where x ="),
        (BeamSplitter(0, 1, theta="y"), "no variable 'y'"),
        (BeamSplitter(0, 1, theta="x + loss"), "adds"),
        (BeamSplitter(0, 1, theta="3 furlongs"), "no unit"),
        (BeamSplitter(0, 1, theta="__import__('os').mkdir('ran')"), "must be a number"),
        (BeamSplitter(0, 1, theta="x.real"), "must be a number"),
        (BeamSplitter(0, 1, theta="9**9**9**9"), "theta"),
        (BeamSplitter(0, 1, theta="x+" * 300 + "x"), "limit of 500"),
        (BeamSplitter(0, 1, theta="-" * 50 + "x"), "deep"),
        (Delay(0, steps="100 ns"), "1.785714 time steps"),
        (Delay(0, steps="3 dB"), "steps"),
    ],
)
def test_wrong_settings_are_refused_by_the_name_of_their_part(part, message):
    with pytest.raises(q.InputError, match=rf"Part 2 \(parts\[1\], {part.kind()}\).*{message}"):
        one_part(part, variables={"x": Trained(0, 1), "loss": "3 dB"}, time_step="56 ns")
    assert not Path("ran").exists()


def test_wrong_variables_are_refused():
    for variables, message in (
        ({"a": "b", "b": "a"}, "itself"),
        ({"a": 1, "A": 2}, "variables"),
        ({"sin": 1}, "can't be called"),
        ({"time_step": [1e-9, 2e-9]}, "must not change"),
    ):
        with pytest.raises(q.InputError, match=message):
            q.Circuit(1, [], [], variables=variables)
    twins = [Squeezer(0, r=Trained(0, high, name="pump")) for high in (1, 2)]
    with pytest.raises(q.InputError, match="different settings are called pump"):
        q.Circuit(1, [], twins)
    with pytest.raises(q.InputError, match="needs a fixed time_step"):
        q.Circuit(1, ["10 ns"], [])


def test_random_formulas_give_a_finite_circuit_or_an_input_error():
    words = [
        *"+-*/^(),.%@_[e",
        "x",
        "x",
        "pi",
        "sqrt(",
        "log(",
        " ",
        "1",
        "0",
        "2.5",
        "1e308",
        "1j",
    ]
    words += ["dB", "deg", "ns", "MHz", "True", "None", " if ", "lambda", "²", "\ud800", "m", "V"]
    rng, built = random.Random(0), 0
    for _ in range(10 * int(os.environ.get("QORNN_TEST_ROUNDS", 200))):
        text = "".join(rng.choices(words, k=rng.randint(1, 5)))
        try:
            with warnings.catch_warnings(action="ignore"):
                circuit = one_part(BeamSplitter(0, 1, theta=text), variables={"x": Trained(1, 2)})
        except q.InputError:
            continue
        built += 1
        assert circuit.system().A.isfinite().all(), text
    assert built > 20


def test_an_error_stops_at_the_end_of_a_functions_domain():
    split = Trained(0, 1, start=0.995, error=0.01)
    part = BeamSplitter(0, 1, theta="asin(sqrt(split))")
    tap = q.Circuit(2, [], [part], variables={"split": split}, ensemble=200, dtype=F64)
    passed = tap.draw_errors().system().D[:, 1, 0] ** 2
    close(passed, (0.995 + 0.01 * tap.errors[:, 0]).clamp(max=1))
    assert torch.autograd.grad(passed.sum(), [*tap.parameters()])[0].isfinite().all()
    close(q.Circuit(1, [], [], time_step="1/(100 MHz)").time_step * 1e9, 10)


def with_offsets(**setting):
    variables = {"a": "20 deg", "b": 10, "right": "pi/2", "loss": "5 %", "free": {"train": True}}
    part = {"part": "phase_shifter" if "phi" in setting else "loss", "wires": 0, **setting}
    return q.Circuit.from_dict({"io_modes": 1, "variables": variables, "parts": [part]}, dtype=F64)


@pytest.mark.parametrize("phi", ["a + 10", "10 - a", "20 deg + 10", "a + b", "2 * (a + 10)"])
def test_bare_number_beside_degrees_warns(phi):
    with pytest.warns(q.InputWarning, match="(10|b) has no unit, and is taken as radians"):
        with_offsets(phi=phi)


def test_bare_number_beside_per_cent_warns():
    with pytest.warns(q.InputWarning, match="0.5 has no unit"):
        with_offsets(efficiency="loss + 0.5")


def test_sums_with_one_reading_are_silent():
    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", ".*has no unit")
        for phi in ("a + 10 deg", "a + 1 rad", "a + pi/2", "a + right", "a + free", "b + 1"):
            with_offsets(phi=phi)
        with_offsets(efficiency="1 - loss")


def pumped(pump, r="sqrt(pump / threshold)"):
    variables = {"pump": pump, "threshold": Trained("1 mW", "1 W", start="120 mW")}
    return q.Circuit(1, [], [Squeezer(0, r=r)], variables=variables, dtype=F64)


@pytest.mark.parametrize(
    "pump", ["30 mW", "30mw", "0.03 W", "3e4 uW", "3e4 µW", "3e7 nW", "3e-5 kW", "threshold / 4"]
)
def test_powers_mean_their_watts(pump):
    circuit = q.Circuit.from_dict(pumped(pump).to_dict(), dtype=F64)
    close(circuit.steady_output().cov[0, 0], math.exp(-1))
    close(circuit.values()["threshold"], 120)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["30 MW"], "slip for mW"),
        (["3e1MW"], "slip for mW"),
        (["30 mW", "pump / (1 PW)"], "slip for pW"),
        (["15 dBm"], "in mW or W"),
        ([30], r"in W\^-1"),
        (["30 MHz"], r"in W\^-1 s\^-1"),
        (["30 mW", "pump"], "is a power, but takes r or dB"),
        (["30 mW", "sqrt(pump)"], "can't take what is a power"),
        (["30 mW", "(pump + 1) / threshold"], "adds what is a power"),
        (["1 mW * 1 ns"], "no number can be"),
        ([["1 mW", "1 ms"]], "one kind of unit"),
        ([Trained(0.1, "1 W")], "has no unit"),
        ([Trained(start="1 mW")], "is a power, and needs a range"),
    ],
)
def test_powers_that_do_not_cancel_are_refused(arguments, message):
    with pytest.raises(q.InputError, match=message):
        pumped(*arguments)


SPARE = {
    "io_modes": 1,
    "loops": [1],
    "variables": {
        "split": {"train": [0, 1], "start": 0.5},
        "jitter": {"train": ["0 mrad", "500 mrad"], "start": "20 mrad"},
        "cable": {"value": "5 ns", "error": "1 ns"},
        "finesse": "2 * pi / split",
    },
    "parts": [{"part": "beam_splitter", "wires": [0, 1], "theta": "asin(sqrt(split))"}],
    "joint_errors": {"split": [0.01, -0.01], "jitter": [0.001, -0.001], "cable": [0, 1e-10]},
}


@pytest.mark.filterwarnings("error::qornn_torch.InputWarning")
def test_variables_that_no_part_uses_are_silent_until_training():
    save_setup("setup.yaml", q.Circuit.from_dict(SPARE))
    circuit = load_setup("setup.yaml")
    plots.setup(circuit, Figure().subplots())
    task = QCE(channel="setup.yaml", restarts=1, delay=1)
    task.link.draw_errors()
    task.cost(q.squeezed(torch.rand(1, 12, dtype=F64))).sum().backward()
    cost = circuit(SERIES)[0].cov.sum()
    with pytest.warns(q.InputWarning, match="No part uses the variable jitter"):
        cost.backward()
    circuit(SERIES)[0].cov.sum().backward()  # Once is enough.


def test_a_task_notices_a_variable_that_no_part_uses():
    with pytest.warns(q.InputWarning, match="No part uses the variable jitter"):
        Entangler(circuit=SPARE, restarts=2).cost(None).sum().backward()
    with pytest.raises(q.InputError, match=r"nothing to train\. No part uses split"):
        Entangler(circuit=SPARE | {"parts": [{"part": "beam_splitter", "wires": [0, 1]}]})


def test_each_member_has_its_own_value_of_a_formula():
    variables = {
        "pump": "30 mW",
        "Threshold": Trained("1 mW", "1 W", start="120 mW"),
        "ratio": "sqrt(pump / threshold)",
        "pulses": [1, 2, 3],
        "train": "pulses * ratio",
        "steered": Control(0),
        "off": 0,
    }
    circuit = q.Circuit(1, [], [Squeezer(0, r="ratio")], variables=variables, dtype=F64)
    close(circuit.variable("Ratio"), 0.5)
    assert circuit.variable("ratio").shape == ()
    thresholds = torch.tensor([[0.03], [0.48]], dtype=F64, requires_grad=True)
    members = circuit._at({"variable_Threshold": thresholds}, 2)
    found = torch.stack([members.variable(name) for name in ("ratio", "pump", "off")])
    close(found, [[1, 0.25], [0.03, 0.03], [0, 0]])
    close(members.variable("train"), [[1, 2, 3], [0.25, 0.5, 0.75]])
    close(torch.autograd.grad(found.sum(), thresholds)[0], [[-0.5 / 0.03], [-0.125 / 0.48]])
    for name, message in (("steered", "follows a control"), ("pmp", "Did you mean pump")):
        with pytest.raises(q.InputError, match=message):
            circuit.variable(name)


@pytest.mark.parametrize(
    ("formula", "shown"),
    [
        ("1 / time_step", "100 GHz"),
        ("time_step * 300", "3000 ps"),
        ("2 * pump", "60 mW"),
        ("pump + 1 W", "1.03 W"),
        ("pump * time_step", "3e-13 W s"),
        ("turn / time_step / pi", "50000000000 s^-1"),
        ("1 - kept", "10 %"),
        ("turn / 3", "30 deg"),
        ("10 dB * log10(kept / 9)", "-10 dB"),
        ("pump / (1 W)", None),
    ],
)
def test_a_formula_is_shown_in_a_unit_of_its_dimension(formula, shown):
    variables = {"pump": "30 mW", "kept": "90 %", "turn": "90 deg", "result": formula}
    circuit = q.Circuit(1, variables=variables, time_step="10 ps", dtype=F64)
    value = float(circuit.variable("result"))
    scale = circuit.setup.variables.scale("result", value)
    assert (scale and scale.text(value, 12)) == shown
