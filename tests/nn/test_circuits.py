import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from thewalrus.symplectic import sympmat

import qornn_torch as q
from qornn_torch.nn.exponential import symplectic_exp

from support import F64, close, random_layer, random_series, random_symplectic

KINDS = ["orthogonal", "symplectic", "reservoir"]
sizes = st.tuples(st.integers(1, 3), st.integers(0, 3))
seeds = st.integers(0, 2**20)


def shaken(size, kind, seed, scale=0.3, **options):
    torch.manual_seed(seed)
    layer = q.QORNN(*size, kind, dtype=F64, **options)
    for parameter in layer.parameters():
        parameter.data += scale * torch.randn_like(parameter)
    return layer


def assert_symplectic(matrix, tolerance=1e-11):
    omega = torch.from_numpy(sympmat(len(matrix) // 2))
    close(matrix @ omega @ matrix.T, omega, tolerance)


@given(sizes, st.sampled_from(KINDS), seeds)
def test_circuits_stay_symplectic(size, kind, seed):
    assert_symplectic(shaken(size, kind, seed, scale=0.7).matrix, 1e-10)


@given(sizes, st.sampled_from(KINDS), seeds, st.floats(0, 1))
def test_outputs_obey_the_uncertainty_relation(size, kind, seed, efficiency):
    layer = shaken(size, kind, seed, loop_efficiency=efficiency)
    cov = layer.joint_output(random_series(size[0], 4, seed=seed)).cov.detach().numpy()
    assert np.linalg.eigvalsh(cov + 1j * sympmat(len(cov) // 2)).min() > -1e-12 * cov.max()


@given(sizes, seeds)
def test_orthogonal_circuit_conserves_photons(size, seed):
    series = random_series(size[0], 40, seed=seed)
    outputs, memory = shaken(size, "orthogonal", seed, scale=3)(series)
    close(
        q.mean_photons(outputs).sum() + q.mean_photons(memory).sum(), q.mean_photons(series).sum()
    )


@given(sizes, st.integers(0, 2), seeds)
def test_cascade_equals_the_joined_circuit(size, second_memory, seed):
    first = shaken(size, "symplectic", seed, scale=0.1)
    cascade = q.Cascade(first, q.Cascade(shaken((size[0], second_memory), "orthogonal", seed + 1)))
    series = random_series(size[0], 6, seed=seed)
    close(cascade(series), q.QORNN.from_matrix(cascade.matrix, size[0])(series))


@given(seeds, st.floats(0.1, 15))
def test_cap_on_squeezing_holds_for_any_weights(seed, cap):
    layer = shaken((1, 2), "symplectic", seed, scale=2, max_squeezing_db=cap)
    assert q.squeezing_db(layer.matrix).max() <= cap + 1e-9
    assert_symplectic(layer.matrix)


@pytest.mark.parametrize("scale", [0.1, 1.5])
def test_exponential_matches_scipy(scale):
    h = scale * np.random.default_rng(0).normal(size=(6, 6))
    generator = sympmat(3) @ (h + h.T) / 2
    close(symplectic_exp(torch.from_numpy(generator), 3), expm(generator), 1e-12)


def test_reservoir_evolves_under_its_springs_and_trains_only_the_coupling():
    layer = q.QORNN(1, 2, "reservoir", dtype=F64)
    parts = layer.parameterization
    (a, b), c = parts.coupling.detach().square()[0].tolist(), parts.springs[0, 1].item()
    stiffness = np.eye(3) + np.array([[a + b, -a, -b], [-a, a + c, -c], [-b, -c, b + c]])
    hamiltonian = np.block([[stiffness, np.zeros((3, 3))], [np.zeros((3, 3)), np.eye(3)]])
    close(layer.matrix, expm(sympmat(3) @ hamiltonian * parts.step_time.item()))
    assert sum(parameter.numel() for parameter in layer.parameters()) == 3


@pytest.mark.parametrize(
    ("matrix", "options", "kind"),
    [
        (q.interferometer(torch.tensor([[0, 1], [1, 0]], dtype=F64)), {}, "orthogonal"),
        (-torch.eye(4, dtype=F64), {"circuit": "symplectic"}, "symplectic"),
        (random_symplectic(3, 0, 1e-9), {}, "symplectic"),
        (random_symplectic(3, 0, 1.5), {}, "symplectic"),
        (q.two_mode_squeezer(0.5, 1.0, dtype=F64), {"max_squeezing_db": 5}, "symplectic"),
    ],
)
def test_from_matrix_gives_that_matrix(matrix, options, kind):
    layer = q.QORNN.from_matrix(matrix, 1, **options)
    close(layer.matrix, matrix, 1e-12)
    assert layer.circuit == kind


@pytest.mark.parametrize("kind", ["orthogonal", "symplectic"])
def test_circuit_from_float32_is_symplectic_to_float64_precision(kind):
    single, loaded = q.QORNN(1, 3, kind), q.QORNN(1, 3, kind, dtype=F64)
    loaded.load_state_dict(single.state_dict())
    before = single.matrix
    for layer in (loaded, single.double()):
        assert_symplectic(layer.matrix, 1e-13)
        close(layer.matrix, before, 1e-5)


def test_one_layers_outputs_are_refused_by_another():
    outputs, _ = q.QORNN(2, 1)(q.vacuum(2, (5,)))
    shortcuts = (
        lambda: q.QORNN(2, 1)(outputs),
        lambda: q.QORNN(2, 1)((outputs.cov, outputs.mean)),
        lambda: q.QORNNCell(2, 1)(outputs.at(0)),
        lambda: q.QORNN(1, 1)(q.reduced(q.attenuate(outputs.to("cpu"), 0.5), [0])),
        lambda: q.QORNNCell(1, 1)(q.QORNNCell(1, 1)(q.vacuum())[0]),
    )
    for shortcut in shortcuts:
        with pytest.raises(q.CorrelatedInputError, match="Cascade"):
            shortcut()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: q.QORNN(1, 2)(q.vacuum(2, (30,))), r"\(30, 4, 4\), which is 2 modes.*io_modes=1"),
        (lambda: q.QORNN(1, 2)(q.vacuum(1)), "time axis"),
        (lambda: q.QORNN(1, 2)(q.vacuum(1, (3,)), q.vacuum(1)), "memory_modes=2"),
        (lambda: q.QORNN(1, 1)(q.vacuum(1, (2, 3)), q.vacuum(1, (5,))), "broadcast"),
        (lambda: q.QORNN(1, 2)(q.vacuum(1, (3,), dtype=F64)), "float64"),
        (lambda: q.QORNN(0, 2), "io_modes"),
        (lambda: q.QORNN(1, 2, "unitary"), "orthogonal"),
        (lambda: q.QORNN(1, 2, loop_efficiency=90), "loop_efficiency"),
        (lambda: q.QORNN(1, 2, loop_efficiency=math.nan), "loop_efficiency"),
        (lambda: q.QORNN(1, 2, max_squeezing_db=3), "symplectic"),
        (lambda: q.QORNN(1, 10**6), "limit of 2,048.*TiB"),
        (lambda: q.QORNN(1, 2000, ensemble=10**5), "TiB of memory"),
        (lambda: q.QORNN(1, 1, ensemble=10**4)(q.vacuum(1, (10**6,))), "chunks.*GiB of memory"),
        (lambda: q.QORNN(1, 1).joint_output(q.vacuum(1, (10**6,))), "TiB of memory"),
        (lambda: q.QORNN.from_matrix(2 * torch.eye(4), 1), "not symplectic"),
        (lambda: random_layer(1, 1, circuit="orthogonal"), "squeezes"),
        (lambda: random_layer(1, 1, squeezing=1, max_squeezing_db=1), "dB"),
        (lambda: q.Cascade(q.QORNN(1, 1), q.QORNN(2, 1)), "io_modes"),
        (lambda: q.Cascade(q.QORNN(1, 1, ensemble=2), q.QORNN(1, 1, ensemble=3)), "ensembles"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(q.InputError, match=message):
        call()


@pytest.mark.parametrize("decimals", [8, 4, 2])
def test_matrix_from_a_paper_is_projected_and_the_change_is_told(decimals):
    unitary, general = q.haar_unitary(3, dtype=F64).numpy(), random_symplectic(2, 0).numpy()
    real = q.interferometer(unitary).numpy()
    for matrix, exact, kind in (
        (unitary, real, "orthogonal"),
        (real, real, "orthogonal"),
        (general, general, "symplectic"),
    ):
        with pytest.warns(q.InputWarning, match=r"changed by up to \d"):
            layer = q.QORNN.from_matrix(matrix.round(decimals), 1)
        assert layer.circuit == kind
        assert_symplectic(layer.matrix)
        close(layer.matrix, exact, 10.0**-decimals)


@pytest.mark.parametrize(
    "matrix", [0.7 * np.eye(2), 0.995 * np.eye(2), np.ones((2, 2)), np.full((1, 1), np.nan)]
)
def test_interferometer_refuses_what_is_not_unitary_and_points_to_loss(matrix):
    with pytest.raises(q.NotSymplecticError, match="loss"):
        q.interferometer(matrix)


def test_settings_travel_with_the_weights_or_are_checked():
    def loaded(source, target):
        target.load_state_dict(source.state_dict())
        return target

    capped = shaken((1, 2), "symplectic", 0, scale=2, max_squeezing_db=3)
    with pytest.warns(q.InputWarning, match="max_squeezing_db=3"):
        close(loaded(capped, shaken((1, 2), "symplectic", 1, scale=2)).matrix, capped.matrix)
    with pytest.raises(q.InputError, match="mean something else"):
        loaded(capped, q.QORNN(1, 2, "symplectic", max_squeezing_db=6))
    with pytest.raises(q.InputError, match="io_modes"):
        loaded(q.QORNN(1, 3), q.QORNN(2, 2))
    with pytest.raises(q.InputError, match="max_squeezing"):
        loaded(q.SqueezingEncoder(1, 1), q.SqueezingEncoder(1, 1, max_squeezing=2))
    layer = q.QORNN(1, 1)
    with pytest.warns(q.InputWarning, match="keeps"):
        assert loaded(layer, q.QORNN(1, 1, loop_efficiency=0.9)).loop_efficiency == 0.9
    layer.loop_efficiency = np.float32(0.5)
    assert loaded(layer, q.QORNN(1, 1, loop_efficiency=0.9)).loop_efficiency == 0.5
    with pytest.raises(q.InputError, match="loop_efficiency"):
        layer.loop_efficiency = 1.5
    before = capped.matrix
    capped.max_squeezing_db = 5
    close(capped.matrix, before)
    first_format = {k: v for k, v in layer.state_dict().items() if k.startswith("parameterization")}
    assert not q.QORNN(1, 1).load_state_dict(first_format).missing_keys
