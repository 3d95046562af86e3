import math

import numpy as np
import pytest
import torch
from scipy import stats
from thewalrus import quantum
from torch.autograd import gradcheck, gradgradcheck

import qornn_torch as q
from qornn_torch import fock
from qornn_torch.files import load_setup
from qornn_torch.hardware import import_strawberryfields
from qornn_torch.nn.filter import Filter
from qornn_torch.optics import (
    BeamSplitter,
    Control,
    Delay,
    Displacement,
    Fixed,
    Loss,
    PhaseShifter,
    Squeezer,
    Trained,
)

import oracle
from support import F64, SAMPLES, close, random_layer, random_setup, ring_taps, state_with

pytestmark = pytest.mark.filterwarnings("ignore:A cutoff of")


def circuit_of(io, loops, *parts, **options):
    return q.Circuit(io, loops, parts, dtype=F64, **options)


def photons(numbers, cutoff=2):
    return fock.number(numbers, cutoff, dtype=F64)


def matrix_of(cov, mean, cutoff):
    return quantum.density_matrix(np.asarray(mean), np.asarray(cov), cutoff=cutoff)


def test_a_photon_a_cat_and_a_qubit_in_a_squeezing_loop():
    parts = [BeamSplitter(0, 1, theta=0.7), Squeezer(1, r=0.2), PhaseShifter(1, phi=0.4)]
    loop, qubit = circuit_of(1, [1], *parts, Loss(1, efficiency=0.9)), np.zeros((20, 20), complex)
    qubit[:2, :2] = [[0.5, -0.5j], [0.5j, 0.5]]
    rho = fock.transmit(loop, [[photons(1, 20)], [fock.cat(1.2, 20, -1, dtype=F64)], [qubit]], 2, 4)
    close(rho.diagonal(), [0.58320448, 0.26447646, 0.11653420, 0.03062229], 1e-8)
    close(rho[0, 1], 0.00341051 - 0.20201316j, 1e-8)


def test_two_photons_leave_a_balanced_splitter_together():
    splitter = circuit_of(2, [], BeamSplitter(0, 1, theta=math.pi / 4))
    close(fock.transmit(splitter, photons([[1, 1]]), 0, 3, wire=1), np.diag([0.5, 0, 0.5]), 1e-13)


def test_the_ring_takes_the_negativity_of_a_photon_and_of_a_cat():
    ring, one = Filter(torch.tensor(ring_taps())), photons(1, 20)
    cat, turn = fock.cat(1.5, 20, -1, dtype=F64), np.exp(1j * np.angle(ring_taps()[1]))
    turned = fock.cat(1.5 * turn, 20, -1)
    for pulses, step, target, expected in [
        ([[one]], 1, one, [0.35021, 0.29958]),
        ([[one]] * 30, 29, one, [0.25907, 0.32622]),
        ([[cat]], 1, turned, [0.32046, 0.15482]),
    ]:
        rho = fock.transmit(ring, pulses, step, 20)
        close([fock.fidelity(rho, target), fock.parity(rho)], expected, 6e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_loops_match_the_fock_back_end_of_strawberry_fields(seed):
    sf, rng = import_strawberryfields(), np.random.default_rng(seed)
    length, cutoff, r = (1, 24, 0.08) if seed % 2 else (2, 9, 0.0)
    thetas, phis, kept = rng.uniform(0.3, 1.2, 4), rng.uniform(-3, 3, 4), rng.uniform(0.7, 1)
    factors = rng.normal(size=(4, 3, 2, 2)) @ [1, 1j]
    pulses = np.stack([f @ f.conj().T / np.sum(abs(f) ** 2) for f in factors])
    parts = [BeamSplitter(0, 1, theta=thetas.tolist(), phi=phis.tolist()), Squeezer(1, r=r, phi=1)]
    parts += [Displacement(1, x=2 * r), Loss(1, efficiency=kept)]
    program = sf.Program(1 + length)
    with program.context as modes:
        for step, pulse in enumerate(pulses):
            held = modes[1 + step % length]
            sf.ops.DensityMatrix(np.pad(pulse, (0, cutoff - 3))) | modes[0]
            sf.ops.BSgate(thetas[step], phis[step]) | (modes[0], held)
            for gate in (sf.ops.Sgate(r, 1), sf.ops.Xgate(2 * r), sf.ops.LossChannel(kept)):
                gate | held
    state = sf.Engine("fock", backend_options={"cutoff_dim": cutoff}).run(program).state
    found = fock.transmit(circuit_of(1, [length], *parts), pulses[:, None], 3, 9)
    close(found, state.reduced_dm(0)[:9, :9], 1e-9)


def gaussian_pulses(steps, io):
    """As density matrices, and as one series. Gaussian states span all others."""
    states = [[state_with([1.1], io * t + w, 0.1) for w in range(io)] for t in range(steps)]
    series = [torch.stack(part) for part in zip(*(q.product(*s) for s in states), strict=True)]
    return np.array([[matrix_of(*state, 24) for state in row] for row in states]), series


@pytest.mark.parametrize("seed", range(4))
def test_setups_of_every_part_match_their_unrolled_circuit(seed):
    io, controls = 1 + seed % 2, np.random.default_rng(seed).uniform(0.1, 0.4, (7, 2))
    kinds = ("fixed", "schedule", "control", "train") if seed else ("fixed",)
    circuit = q.Circuit.from_dict(random_setup(io, [1, 3], 2, seed, kinds), dtype=F64)
    pulses, (covs, means) = gaussian_pulses(4, io)
    covs, means = [*covs, *[np.eye(2 * io)] * 2], [*means, *[np.zeros(2 * io)] * 2]
    joint = oracle.unrolled_setup(circuit.to_dict(), covs, means, controls)
    for step in (2, 5):
        found = fock.transmit(circuit, pulses, step, 8, io - 1, controls if seed else None)
        close(found, matrix_of(*oracle.part(joint, [step * io + io - 1]), 8), 1e-10)


def scheduled(**options):
    parts = BeamSplitter(0, 1, theta=Trained(0.3, 1.2, period=2)), PhaseShifter(1, phi=Control(0))
    return circuit_of(1, [2], *parts, **options)


def with_errors():
    parts = BeamSplitter(0, 1, theta=Fixed(0.7, error=0.1)), Loss(1, efficiency=0.8)
    return circuit_of(1, [1], *parts, ensemble=3).draw_errors()


def fitted():
    setup = load_setup(SAMPLES.with_name("v3") / "fit").to_dict()
    return q.Circuit.from_dict(setup, ensemble=3, dtype=F64)


KINDS = {
    "bath": lambda: random_layer(1, 2, loop_efficiency=0.7, loop_thermal_photons=0.4),
    "displaced": lambda: random_layer(2, 1, displacement=True),
    "cell": lambda: random_layer(1, 2, kind=q.QORNNCell),
    "ensemble": lambda: q.QORNN(1, 2, "symplectic", ensemble=3, dtype=F64),
    "errors": with_errors,
    "fitted": lambda: fitted().draw_errors(),
    "steered ensemble": lambda: scheduled(ensemble=3),
    "long loop": lambda: circuit_of(1, [3, 50], BeamSplitter(0, 1), BeamSplitter(0, 2)),
    "measured": lambda: Filter(torch.tensor(ring_taps())),
    "cascade": lambda: q.Cascade(KINDS["measured"](), KINDS["ensemble"](), scheduled()),
    "parallel": lambda: q.Parallel(random_layer(1, 1), circuit_of(1, [], Delay(0, steps=2))),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_circuit_gives_what_its_gaussian_run_gives(kind):
    circuit = KINDS[kind]()
    pulses, series = gaussian_pulses(8, circuit.io_modes)
    pulses, series = (
        pulses.reshape(2, 4, *pulses.shape[1:]),
        [s.unflatten(0, (2, 4)) for s in series],
    )
    controls = torch.rand(3, 1, 4, 1, dtype=F64) if circuit.control_columns else None
    wire = circuit.io_modes - 1
    cov, mean = q.reduced(circuit.outputs(series, controls=controls).at(3), [wire]).detach()
    found = fock.transmit(circuit, pulses, 3, 6, wire, controls)
    assert found.shape == (*mean.shape[:-1], 6, 6)
    for index in np.ndindex(mean.shape[:-1]):
        close(found[index], matrix_of(cov[index], mean[index], 6), 1e-10)


@pytest.mark.parametrize(("n", "cutoff"), [(60, 61), (60, 5), (3, 60)])
def test_loss_takes_photons_at_random_at_any_number(n, cutoff):
    found = fock.transmit(
        circuit_of(1, [], Loss(0, efficiency=0.4)), photons([[n]], n + 1), 0, cutoff
    )
    close(found, np.diag(stats.binom.pmf(np.arange(cutoff), n, 0.4)), 1e-13)


def test_a_grid_state_comes_back_from_strong_squeezing_and_its_inverse():
    parts = Squeezer(0, r=1.5, phi=1), Delay(0, steps=1), Squeezer(0, r=-1.5, phi=1)
    grid = fock.gkp(1, 0.4, 50, dtype=F64)
    close(fock.transmit(circuit_of(1, [], *parts), grid[None, None], 1, 50), grid, 1e-11)


@pytest.mark.parametrize("part", [Displacement(0, x=-14, p=20), Squeezer(0, r=2.5, phi=0.7)])
def test_light_past_the_cutoff_is_not_folded_into_it(part):
    circuit = circuit_of(1, [], part)
    with pytest.warns(q.PrecisionWarning, match="cutoff of 6 loses") as caught:
        found = fock.transmit(circuit, photons([[0]]), 0, 6)
    assert caught[0].filename == __file__
    close(found, matrix_of(*circuit.steady_output(), 6), 1e-13)


def test_many_weak_pulses_add_up_to_bright_light():
    cavity, alpha = circuit_of(1, [1], BeamSplitter(0, 1, theta=[0.1] * 200 + [math.pi / 2])), 0.4
    total = -alpha * math.sin(0.1) * (1 - math.cos(0.1) ** 200) / (1 - math.cos(0.1))
    pulses = [[matrix_of(np.eye(2), [2 * alpha, 0], 12)]] * 200
    close(fock.transmit(cavity, pulses, 200, 20), matrix_of(np.eye(2), [2 * total, 0], 20), 1e-10)


@pytest.mark.parametrize("theta", [0.0, 0.6])
@pytest.mark.parametrize("r", [0.0, 0.2])
def test_slopes_hold_where_a_tap_or_the_squeezing_vanishes(theta, r):
    parts = [BeamSplitter(0, 1, theta=Control(0), phi=0.3), Squeezer(1, r=Control(1), phi=1)]
    circuit = circuit_of(1, [1], *parts, Displacement(1, p=Control(2)), PhaseShifter(0, phi=0.5))

    def output(x):
        ket = torch.stack([x[3].cos(), 0.6j * x[3].sin(), 0.8 * x[3].sin()])
        pulses = torch.outer(ket, ket.conj()).expand(2, 1, 3, 3)
        return fock.transmit(circuit, pulses, 1, 3, controls=x[:3].expand(2, 3))[0]

    x = torch.tensor([theta, r, 0, 1], dtype=F64, requires_grad=True)
    assert gradcheck(output, x, atol=1e-8, rtol=1e-6)
    assert gradgradcheck(output, x, fast_mode=True)
    assert gradcheck(output, x, check_forward_ad=True, check_backward_ad=False, fast_mode=True)


def test_the_slope_towards_an_empty_level_is_that_levels_output():
    circuit, shares = circuit_of(1, [], Loss(0, efficiency=0.9)), torch.eye(30, dtype=F64)[0]
    vacuum = fock.transmit(circuit, torch.diag(shares.requires_grad_())[None, None], 0, 2)[0, 0]
    close(torch.autograd.grad(vacuum.real, shares)[0], 0.1 ** np.arange(30), 1e-12)


@pytest.mark.parametrize("kind", ["orthogonal", "symplectic"])
def test_work_in_pieces_that_are_computed_again_changes_nothing(kind, monkeypatch):
    layer, pulses = q.QORNN(1, 1, kind, ensemble=2, dtype=F64), photons([[1], [0], [1]])

    def slopes():
        parity = fock.parity(fock.transmit(layer, pulses, 2, 5))
        return parity, *torch.autograd.grad(parity.sum(), [*layer.parameters()])

    whole = slopes()
    monkeypatch.setattr("qornn_torch.fock.characteristic._AT_ONCE", 1)
    monkeypatch.setattr("qornn_torch.fock.characteristic._MOST_KEPT", 1)
    close(slopes(), whole, 1e-12)


@pytest.mark.parametrize("kind", ["orthogonal", "symplectic"])
def test_single_precision_follows_the_circuit(kind):
    layer, pulses = q.QORNN(1, 2, kind), fock.cat([[1], [1j]], 16, -1, dtype=F64)
    single = fock.transmit(layer, pulses.numpy(), 2, 20)
    assert single.dtype == torch.complex64
    close(single, fock.transmit(layer.double(), pulses, 2, 20), 1e-5)
    assert fock.parity(single).isfinite()


def test_empty_and_undefined_parts_of_a_batch():
    layer = q.QORNN(1, 1, "symplectic", ensemble=2, dtype=F64)
    before = fock.transmit(layer, photons([[1]]), 1, 2)
    for weight in layer.parameters():
        weight.data[1] = math.nan
    found = fock.transmit(layer, photons([[1]]), 1, 2)
    close(found[0], before[0])
    assert found[1].isnan().all()
    close(fock.transmit(with_errors(), photons([[1]])[:0], 3, 2), photons([0, 0, 0]))
    assert fock.transmit(with_errors(), photons([[[1]]])[:0], 3, 2).shape == (3, 0, 2, 2)


def test_the_rounding_of_many_pulses_does_not_add_up_to_a_trace_above_1():
    close(fock.transmit(circuit_of(1, []), 1.000001 * photons([[1]] * 50), 49, 2), photons(1))


def test_small_cuts_of_many_pulses_add_up_to_a_warning():
    with pytest.warns(q.PrecisionWarning, match="lacks 0.005 .* cutoff of 2"):
        fock.transmit(circuit_of(1, []), 0.9995 * photons([[1]] * 10), 9, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"circuit": np.eye(2)}, "must be a QORNN"),
        ({"pulses": photons([1, 1, 1])}, r"\(\.\.\., steps, 1, c, c\)"),
        ({"pulses": photons([[1, 1]])}, "io_modes=1"),
        ({"pulses": [[[0.0, 1.0]]]}, "ket"),
        ({"pulses": 2 * photons([[0], [1]])}, "index 0, 0 has a trace of 2"),
        ({"pulses": fock.number([[1]], 2)}, "dtype=torch.complex128"),
        ({"step": -1}, "step must be"),
        ({"step": 10**9}, "memory"),
        ({"wire": 1}, "io_modes=1"),
        ({"cutoff": 201}, "limit of 200"),
        ({"controls": np.zeros((9, 1))}, "no setting"),
        ({"circuit": scheduled()}, "controls"),
        ({"circuit": scheduled(), "controls": np.zeros((2, 1))}, "3 or more"),
        ({"circuit": circuit_of(1, [], Squeezer(0, r=5))}, "amplify"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, message):
    given = {"circuit": circuit_of(1, []), "pulses": photons([[1]]), "step": 2, "cutoff": 3}
    with pytest.raises(q.InputError, match=message):
        fock.transmit(**given | change)


@pytest.mark.filterwarnings("ignore:A cutoff of")
def test_faults_that_each_pulse_may_have_do_not_add_up_to_no_state():
    nearly = torch.diag(torch.tensor([1 + 9e-6, 0, -9e-6], dtype=F64))
    rho = fock.transmit(q.Circuit(1, [], [Squeezer(0, r=0.1)], dtype=F64), nearly[None, None], 0, 9)
    assert torch.linalg.eigvalsh(rho)[0] > -1e-6
    squeezers = q.Circuit(1, [], [Squeezer(0, r=2.0, phi=0.7)])
    rho = fock.transmit(squeezers, fock.number([0, 1], 2)[:, None, None], 0, 60)
    assert torch.linalg.eigvalsh(rho.to(torch.complex128)).min() > -2e-6
