import numpy as np
import pytest
import torch

import qornn_torch as q
from qornn_torch.files import load_setup, save_setup
from qornn_torch.optics import BeamSplitter, Delay, Loss, Squeezer
from qornn_torch.tasks import QCE, load_task

from support import F64, ROOT, TINY, close, random_series, read_json


def add_drop():
    description = load_setup(ROOT / "configs/setups/add_drop.yaml").to_dict()
    description["variables"] = {"coupling": 0.6, "drop_coupling": 0.3, "phase": 0.5, "kept": 0.81}
    return description


def textbook_taps(port, coupling=0.6):
    """A pulse leaves at once, or after any number of round trips."""
    t, k = np.sqrt([1 - coupling, 0.7]), np.sqrt([coupling, 0.3])
    trip, steps = t.prod() * 0.9 * np.exp(0.5j), np.arange(6)
    if port == (1, 0):
        return -k.prod() * 0.9**0.5 * trip**steps
    if port == (0, 1):
        return -k.prod() * 0.9**0.5 * np.exp(0.5j) * trip ** (steps - 1) * (steps > 0)
    own = port[0]
    return np.where(steps, -(k[own] ** 2) / t[own] * trip**steps, t[own])


def taps_of(link):
    return torch.view_as_complex(link.impulse_response(6)[..., 0].contiguous()).numpy()


@pytest.mark.parametrize("port", [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_a_port_has_its_own_taps_in_each_device(port):
    fitted = add_drop() | {"joint_errors": {"coupling": [0.1]}}
    link = QCE(channel=fitted, port=port, restarts=1, circuit="chain").link
    np.testing.assert_allclose(taps_of(link), textbook_taps(port), atol=1e-12)
    np.testing.assert_allclose(taps_of(link.draw_errors()), textbook_taps(port, 0.7), atol=1e-12)


def test_other_inputs_are_vacuum_and_other_outputs_are_lost():
    parts = [
        Squeezer(0, r=0.4),
        BeamSplitter(0, 3, theta=[0.3, 0.9]),
        Delay(1, steps=2),
        BeamSplitter(1, 3, theta=0.6, phi=1),
        BeamSplitter(2, 1, theta=0.5),
        Loss(3, efficiency=0.8, thermal_photons=0.2),
    ]
    whole, sent, nothing = q.Circuit(3, [2], parts, dtype=F64), random_series(1, 7), q.vacuum(1)
    joint = whole.joint_output(q.product(nothing.to(F64), sent, nothing.to(F64)))
    link = QCE(channel=whole, port=np.array([2, 1]), restarts=1, delay=0).link
    close(link.joint_output(sent), q.reduced(joint, range(2, 21, 3)))


def test_a_run_keeps_its_port_and_the_spread_of_its_devices(qornn, monkeypatch):
    monkeypatch.setattr("qornn_torch.training.setting_errors.VALIDATION", (1, 2))
    monkeypatch.setattr("qornn_torch.training.setting_errors.TEST", (2, 6))
    save_setup("ring.yaml", add_drop() | {"joint_errors": {"coupling": [0.05, -0.05]}})
    options = "--model.channel", "ring.yaml", "--model.port", 1, 0, "--model.delay", 1, *TINY
    options += "--model.objective", "transmissivity", "--out", "run"
    assert "from input 0 to output 1" in qornn("qce", *options)
    qornn("qce", *options, "--resume")
    result = read_json("run/result.json")
    assert result["devices"]["deviation"] > 1e-4
    close(result["transmissivity_without_decoder"], abs(textbook_taps((1, 0))[0]) ** 2)
    np.testing.assert_allclose(taps_of(load_task("run").link), textbook_taps((1, 0)), atol=1e-12)


def test_without_a_port_all_wires_are_decoded():
    assert QCE(channel=add_drop(), restarts=1).layer.io_modes == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"circuit": "chain"}, "one I/O mode, and the channel 2.*0 0, 0 1, 1 0, 1 1"),
        ({"circuit": ROOT / "configs/setups/source.yaml"}, "0 0, 0 1, 1 0, 1 1"),
        ({"port": 1}, "no port 1.*0 0, 0 1, 1 0, 1 1"),
        ({"port": (2, 0)}, "no port 2 0"),
        ({"port": (-1, 0)}, "port"),
        ({"port": (0.5, 0)}, "port"),
        ({"port": (1, 0), "channel": [0.5, 0.1j]}, r"no port 1 0.*: 0 0\."),
        ({"port": (1, 0), "channel": None}, "no port 1 0"),
        ({"port": (1, 0), "channel": q.Circuit(2, [1], [BeamSplitter(0, 2)])}, "No light goes"),
    ],
)
def test_a_port_that_is_missing_or_wrong_is_refused(options, message):
    with pytest.raises(q.InputError, match=message):
        QCE(**{"channel": add_drop(), "restarts": 1} | options)
