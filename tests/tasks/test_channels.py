import numpy as np
import pytest
import torch
from scipy.linalg import sqrtm, toeplitz
from thewalrus.quantum import fidelity
from thewalrus.symplectic import interferometer

import qornn_torch as q
from qornn_torch.datamodules import SqueezedThermalData
from qornn_torch.files import SavedCircuit, load_circuit, save_setup, save_states
from qornn_torch.nn.filter import Filter
from qornn_torch.optics import BeamSplitter, Loss, Squeezer
from qornn_torch.tasks import QCE, load_task
from qornn_torch.theory.transmissivity import transmissivity_bound

import oracle
from support import F64, ROOT, TINY, close, race, random_layer, random_series, read_json, ring_taps

DATA = SqueezedThermalData()


def through_a_dilation(taps, series):
    """The joint output, from a unitary over all pulses and as many modes of environment."""
    steps = len(series.cov)
    T = toeplitz(np.pad(taps, (0, steps))[:steps], np.zeros(steps))
    one = np.eye(steps)
    unitary = np.block(
        [[T, sqrtm(one - T @ T.conj().T)], [sqrtm(one - T.conj().T @ T), -T.conj().T]]
    )
    cov, mean = q.product(*(series.at(t) for t in range(steps)), q.vacuum(steps, dtype=F64))
    S = interferometer(unitary)
    return oracle.part((S @ cov.numpy() @ S.T, S @ mean.numpy()), range(steps))


def test_lost_light_is_replaced_by_vacuum_that_is_correlated_between_steps():
    taps, series = ring_taps(), random_series(1, 14)
    joint = through_a_dilation(taps, series)
    close(Filter(torch.from_numpy(taps)).joint_output(series), joint)

    task = QCE(2, 1, taps, restarts=1, warmup=3, circuit="symplectic", loop_efficiency=0.9)
    # The decoder, pulse by pulse on the channel's joint output.
    state = q.product(joint, q.vacuum(2, dtype=F64))
    cov, mean = state.cov.numpy(), state.mean.numpy()
    for t in range(14):
        S = oracle.walrus.expand(task.layer.matrix[0].detach().numpy(), [t, 14, 15], 16)
        mean, cov = S @ mean, S @ cov @ S.T
        for mode in (14, 15):
            mean, cov = oracle.walrus.loss(mean, cov, 0.9, mode)
    outputs = [oracle.part((cov, mean), [t]) for t in range(3, 14)]
    scores = [
        fidelity(m, V, series.mean[t].numpy(), series.cov[t].numpy()).real
        for t, (V, m) in enumerate(outputs, 2)
    ]
    close(-task.cost(task.prepared(series)), [np.mean(scores)])


def long_ring():
    return q.Circuit(
        1, [3], [BeamSplitter(0, 1, theta=[0.5, 0.9]), Loss(1, efficiency=0.8)], dtype=F64
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: random_layer(1, 2, squeezing=0, loop_efficiency=0.8),
        lambda: random_layer(1, 1, loop_efficiency=0.5, loop_thermal_photons=0.3),
        lambda: random_layer(2, 1, squeezing=0),
        long_ring,
    ],
)
def test_any_circuit_is_a_channel_and_the_run_outlives_its_file(make, qornn, tmp_path):
    channel, saved = make(), SavedCircuit.of(make())
    name = "channel.npz" if saved.setup is None else "channel.yaml"
    saved.save(name) if saved.setup is None else save_setup(name, channel)
    printed = qornn("qce", *TINY, "--model.channel", name, "--model.delay", 1, "--out", "run")
    assert f"{channel.io_modes} I/O mode" in printed
    (tmp_path / name).unlink()
    result, series = read_json("run/result.json"), random_series(channel.io_modes, 1, 15)
    both = q.Cascade(channel, load_circuit("run").layer())
    expected = q.fidelity(both(series)[0].at(slice(10, 15)), series.at(slice(9, 14))).mean()
    close(-load_task("run").cost(series)[result["best_index"]], expected)
    shares = [
        both.impulse_response(2, start=start)[1].square().sum().item()
        for start in range(both.period)
    ]
    close(result["transmissivity"], np.mean(shares) / (2 * channel.io_modes))
    is_filter = channel.io_modes == channel.period == 1 and not channel.loop_thermal_photons
    assert (result["transmissivity_bound"] is not None) == is_filter
    save_states("in.npz", series)
    qornn("apply", "run", "in.npz", "--through_channel", "--out", "out.npz")
    close(np.load("out.npz")["cov"], both(series)[0].cov)


@pytest.mark.parametrize(("memory", "delay", "best"), [(1, 2, 0.915), (3, 4, 0.990)])
def test_ring_reaches_its_best_known_fidelity(memory, delay, best):
    summary = race(QCE(memory, channel=ROOT / "configs" / "ring.csv", restarts=16), DATA)
    assert summary["delay"] == delay
    assert summary["value"] == pytest.approx(best, abs=0.003)


def test_bound_has_its_reference_values_and_holds_without_any_search():
    bounds = [transmissivity_bound(ring_taps()[: delay + 1]) for delay in (1, 3, 5)]
    close(bounds, [0.539517, 0.803583, 0.850951], 1e-6)
    for evaluations in (0, 1, 3):
        assert transmissivity_bound(ring_taps()[:6], evaluations) >= bounds[-1]
    close(
        [transmissivity_bound(np.array(taps)) for taps in ([0j, 0], [0, 0, 0.5j], [0.5j, 0, 0])],
        [0, 0.25, 0.25],
    )


@pytest.mark.parametrize(("delay", "circuit"), [(1, "orthogonal"), (4, "chain"), (7, "orthogonal")])
def test_trained_transmissivity_meets_the_bound(delay, circuit):
    taps = np.random.default_rng(delay).normal(size=(300, 2)) @ [1, 1j] * 0.9 ** np.arange(300)
    taps /= 1.01 * np.abs(np.fft.fft(taps, 2**14)).max()
    summary = race(QCE(delay, delay, taps, circuit=circuit, objective="transmissivity"), DATA)
    assert summary["metric"] == "transmissivity"
    assert 0 <= summary["bound"] - summary["value"] < 1e-6


def test_drawn_states_can_be_coherent():
    data = SqueezedThermalData(max_thermal_photons=0, max_squeezing=0, max_displacement=2)
    states = next(data.test_batches())
    close(states.cov, np.broadcast_to(np.eye(2), states.cov.shape))
    photons = q.mean_photons(states)
    assert photons.max() <= 4
    close(photons.mean(), 2, 0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channel": [0.35, 0.6j, -0.2 + 0.1j]}, "not passive"),
        ({"objective": "transmissivity", "circuit": "symplectic"}, "squeezes"),
        ({"channel": q.Circuit(1, [2], [Squeezer(1, r=0.1)])}, "amplifies"),
        (
            {
                "channel": {
                    "io_modes": 1,
                    "parts": [{"part": "shear", "wires": [0], "s": {"train": True}}],
                }
            },
            "has no value",
        ),
        ({"channel": random_layer(2, 1), "circuit": "chain"}, "one I/O mode"),
    ],
)
def test_what_does_not_fit_is_named(options, message):
    with pytest.raises(q.InputError, match=message):
        QCE(**options)
