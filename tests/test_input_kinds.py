"""Every public function takes arrays, lists, NumPy scalars and tensors."""

import inspect

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import qornn_torch as q
from qornn_torch import files, fock, hardware, optics, plots
from qornn_torch.hardware import borealis

from support import CERTIFICATE, F64, close, random_series, random_symplectic


def as_array(value):
    """Reversed in memory, read-only and big-endian, which torch takes none of."""
    array = np.asarray(value)
    if not array.ndim:
        return array[()]
    array = np.flip(np.flip(array).astype(array.dtype.newbyteorder(">")))
    array.flags.writeable = False
    return array


KINDS = {
    "array": as_array,
    "list": lambda v: np.asarray(v).tolist(),
    "tensor": lambda v: torch.tensor(np.asarray(v)),
}
MATRIX, UNITARY = random_symplectic(2, 0).numpy(), np.array([[0.6, 0.8j], [0.8j, 0.6]])
RHO = np.array([[0.3, 0.2j], [-0.2j, 0.7]])


def state(c, modes=2, *batch):
    return tuple(c(part.numpy()) for part in random_series(modes, *batch or (3,)))


def of_a_layer(layer, c):
    series = state(c, 1, 4)
    results = [
        *layer.double().run(series, lengths=c(3)),
        *layer.step(series),
        layer.joint_output(series, c([0, 2])),
    ]
    results += [layer.steady_output(c([0, 1])), layer.homodyne(series, c(0.3), c(5))]
    results.append(layer.log_likelihood(c([[0.1], [0.4], [-1], [2]]), series, c(0.3)))
    results.append(layer.measure(series, None, c(0.3), c([0]), outcome=c([0.5])))
    return *results, layer.impulse_response(c(3)), layer.noise_spectrum(c([0.1, 0.2]), c(0.3))


def encoded(kind, c, **options):
    return kind(c(2), c(1), dtype=F64, **{k: c(v) for k, v in options.items()})(c([[0.1, 0.2]]))


def setup(c):
    parts = [
        optics.BeamSplitter(c(0), c(1), theta=optics.Trained(c(0.0), c(1.5), start=c([0.5, 1.0]))),
        optics.Matrix(c([0, 1]), matrix=c(UNITARY)),
        optics.Loss(1, efficiency=optics.Fixed(c(0.9), error=c(0.01))),
        optics.Delay(0, steps=c(2)),
    ]
    return q.Circuit(c(1), c([2]), parts, ensemble=c(2))


def drawn(function, *arguments):
    return len(function(*arguments, Figure().subplots()).get_children())


CALLS = {
    "apply_gate": lambda c: (
        q.apply_gate(state(c), c(MATRIX), c([1, 0])),
        q.apply_gate(q.vacuum(2, dtype=F64), c(MATRIX)),
    ),
    "attenuate": lambda c: q.attenuate(state(c), c([0.5, 0.6, 0.7]), c(0.1)),
    "beam_splitter": lambda c: q.beam_splitter(c([0.1, 0.2]), c(0.3)),
    "check_physical": lambda c: q.check_physical(state(c)) is None,
    "check_symplectic": lambda c: (
        q.check_symplectic(c(MATRIX)) is None,
        q.check_symplectic(c(np.eye(4, dtype=int))) is None,
    ),
    "coherent": lambda c: (q.coherent(c([1 + 2j, 3j])), q.coherent(c(2))),
    "click_distribution": lambda c: q.click_distribution(state(c), c([[0], [1]])),
    "photon_distribution": lambda c: q.photon_distribution(state(c), c(3), c([[0, 1]])),
    "photon_covariance": lambda c: q.photon_covariance(state(c)),
    "sample_photons": lambda c: q.sample_photons(state(c, 1), c(5), c([[0]])),
    "condition": lambda c: q.condition(state(c), c([1]), c([0.3]), c(0.2)),
    "quadrature_variance": lambda c: q.quadrature_variance(state(c), c([1, -1]), c([0.5, 0])),
    "purity": lambda c: q.purity(state(c)),
    "displace": lambda c: q.displace(state(c), c([1, 2, 3, 4])),
    "entropy": lambda c: q.entropy(state(c)),
    "fidelity": lambda c: q.fidelity(state(c), q.vacuum(2)),
    "from_convention": lambda c: q.from_convention(state(c), hbar=c(1)),
    "to_convention": lambda c: q.to_convention(state(c), hbar=c(1)),
    "haar_unitary": lambda c: q.haar_unitary(c(2), c([3])),
    "interferometer": lambda c: q.interferometer(c(UNITARY), dtype=F64, device="cpu"),
    "log_negativity": lambda c: q.log_negativity(state(c), c([1]), clip=False),
    "mean_photons": lambda c: q.mean_photons(state(c)),
    "phase_shifter": lambda c: q.phase_shifter(c([1, 2])),
    "product": lambda c: q.product(state(c), q.vacuum()),
    "reduced": lambda c: q.reduced(state(c), c([1])),
    "squeezed": lambda c: q.squeezed(c([0.1, 0.2]), c(1)),
    "squeezed_thermal": lambda c: q.squeezed_thermal(c(1), c([0.1, 0.2])),
    "squeezer": lambda c: q.squeezer(c(0.1), c([1, 2])),
    "squeezing_db": lambda c: q.squeezing_db(c(MATRIX)),
    "thermal": lambda c: q.thermal(c([1, 2])),
    "two_mode_squeezer": lambda c: q.two_mode_squeezer(c([0.1]), c(1)),
    "vacuum": lambda c: q.vacuum(c(2), c([3, 4])),
    "GaussianState": lambda c: q.GaussianState(*state(c)).to(F64).at(c(1)),
    "QORNN": lambda c: of_a_layer(
        q.QORNN(
            c(1), c(2), "symplectic", ensemble=c(2), loop_efficiency=c(0.5), max_squeezing_db=c(3)
        ),
        c,
    ),
    "QORNNCell": lambda c: q.QORNNCell.from_matrix(c(MATRIX), c(1), dtype=F64)(
        state(c, 1), state(c, 1)
    ),
    "Cascade": lambda c: of_a_layer(q.Cascade(q.QORNN.from_matrix(c(UNITARY), 1)), c),
    "Parallel": lambda c: of_a_layer(q.Parallel(q.QORNN.from_matrix(c(UNITARY), 1)), c),
    "Feedback": lambda c: q.Feedback(
        q.Circuit(2, [], [optics.PhaseShifter(0, phi=optics.Control(0))], dtype=F64),
        torch.nn.Identity(),
        c(0.3),
        c([0]),
        c(1),
    )(state(c), record=c([[0.1], [0.4], [1]]))[:2],
    "CovarianceReadout": lambda c: q.CovarianceReadout(c([0.2, 1]), c(3))(state(c)),
    "Circuit": lambda c: of_a_layer(setup(c), c),
    "DisplacementEncoder": lambda c: encoded(q.DisplacementEncoder, c),
    "PhaseEncoder": lambda c: encoded(q.PhaseEncoder, c, amplitude=2.0, squeezing=0.1),
    "SqueezingEncoder": lambda c: encoded(q.SqueezingEncoder, c, max_squeezing=0.5),
    "MomentReadout": lambda c: q.MomentReadout()(state(c)),
    "PhotonReadout": lambda c: q.PhotonReadout()(state(c)),
    "HomodyneReadout": lambda c: q.HomodyneReadout(c(0.2), c(3))(
        q.QORNN(2, 1, dtype=F64), state(c)
    ),
    "QORNNBlock": lambda c: q.QORNNBlock(
        q.PhaseEncoder(1, 1), q.QORNN(1, 1), q.PhotonReadout()
    ).double()(c([[0.1], [0.2]])),
    "decompose": lambda c: hardware.compose(hardware.decompose(c(MATRIX)), c(2)),
    "decompose_chain": lambda c: hardware.compose(
        hardware.decompose_chain(c(q.interferometer(UNITARY).numpy())), 2
    ),
    "unrolled_blackbird": lambda c: len(
        hardware.unrolled_blackbird(files.SavedCircuit(c(MATRIX), 1), c(2))
    ),
    "save_states": lambda c: (
        files.save_states("s.npz", state(c)) or files.load_states("s.npz", hbar=c(2))
    ),
    "gate_args": lambda c: borealis.mean_photons(
        [
            *map(
                c,
                borealis.gate_args(
                    borealis.Angles(*map(c, (1, 2, 1, 0))),
                    c([1, 0, 1]),
                    CERTIFICATE,
                    squeezing=c(0.5),
                ),
            )
        ],
        CERTIFICATE,
    ),
    "analyze": lambda c: borealis.analyze(c(np.ones((1, 36))), c([[1, 0] * 18]), delay=c(1)).costs,
    "fock.number": lambda c: fock.number(c([0, 2]), c(3)),
    "fock.cat": lambda c: fock.cat(c([0.5j, 1]), c(9), c(-1)),
    "fock.gkp": lambda c: fock.gkp(c([0, 1]), c(0.6), c(15)),
    "fock.density_matrix": lambda c: fock.density_matrix(state(c, 1), c(30)),
    "fock.herald": lambda c: fock.herald(state(c), {0: c(1)}, c(40)),
    "fock.transmit": lambda c: fock.transmit(setup(c).double(), c([[RHO]] * 2), c(3), c(4), c(0)),
    "fock.fidelity": lambda c: fock.fidelity(c(RHO), c([RHO.T, RHO])),
    "fock.parity": lambda c: fock.parity(c(RHO)),
    "fock.wigner": lambda c: fock.wigner(c(RHO), c([0, 1]), c(0.5)),
    "fock.negative_volume": lambda c: fock.negative_volume(c(RHO)),
    "plots": lambda c: (
        drawn(plots.wigner, c(RHO)),
        drawn(plots.photon_distribution, c(RHO)),
        drawn(plots.wigner, state(c, 1, 1)),
        drawn(plots.ellipses, state(c)),
        drawn(plots.covariance, c(MATRIX)),
        drawn(plots.impulse_response, c([0.5, 0.5j])),
    ),
}


def test_walk_covers_the_whole_api():
    exceptions = {
        n
        for n in q.__all__
        if inspect.isclass(kind := getattr(q, n)) and issubclass(kind, Exception)
    }
    assert set(q.__all__) - exceptions - CALLS.keys() == {"StateSpace"}
    assert {f"fock.{name}" for name in fock.__all__} <= CALLS.keys()


@pytest.mark.parametrize("kind", ["array", "list"])
@pytest.mark.parametrize("name", CALLS)
def test_arrays_and_lists_give_what_tensors_give(name, kind):
    results = []
    for convert in (KINDS[kind], KINDS["tensor"]):
        torch.manual_seed(0)
        results.append(CALLS[name](convert))
    close(*results, 1e-5)


def test_arrays_follow_a_default_state_or_layer():
    assert q.apply_gate(q.vacuum(2), MATRIX).cov.dtype == torch.float32
    assert q.QORNN(2, 1)(state(np.asarray))[0].cov.dtype == torch.float32
