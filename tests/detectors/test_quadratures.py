import math

import numpy as np
import pytest
import torch

import qornn_torch as q
from qornn_torch.files import load_setup
from qornn_torch.hardware import import_strawberryfields

from support import F64, ROOT, close, state_with


@pytest.mark.parametrize(("outcome", "angle"), [(0.7, 0.4), (0.3 - 0.2j, None)])
def test_conditioning_matches_strawberry_fields(outcome, angle):
    sf, state = import_strawberryfields(), state_with([1.2, 1, 1.6], seed=1)
    with (program := sf.Program(3)).context as modes:
        sf.ops.Gaussian(state.cov.numpy(), state.mean.numpy(), decomp=False) | modes
        if angle is None:
            sf.ops.MeasureHeterodyne(select=outcome) | modes[1]
        else:
            sf.ops.MeasureHomodyne(angle, select=outcome) | modes[1]
    mean, cov = sf.Engine("gaussian").run(program).state.reduced_gaussian([0, 2])
    close(q.condition(state, [1], outcome, angle), (cov, mean), 1e-3)  # Its homodyne is finite.


def test_one_half_of_a_pair_steers_the_other():
    r, outcomes = 0.9, torch.tensor([[-1.0], [2.0]], dtype=F64)
    pair = q.apply_gate(q.vacuum(2, dtype=F64), q.two_mode_squeezer(r, dtype=F64), [0, 1])
    cov, mean = q.condition(pair, [0], outcomes)
    close(cov[0], np.diag([1 / math.cosh(2 * r), math.cosh(2 * r)]))
    close(mean[:, 0], outcomes[:, 0] * math.tanh(2 * r))
    close(q.condition(pair, [0], 0.5j, None), q.coherent(-0.5j * math.tanh(r), dtype=F64))


def test_nullifier_of_a_cluster_state():
    cluster = load_setup(ROOT / "configs/setups/cluster_1d.yaml")
    r = abs(cluster.setup.parts[0].options["r"].value)
    state = cluster.steady_output([0, 1])
    close(q.quadrature_variance(state, x=[1, 1, 1, -1]), 4 * math.exp(-2 * r))
    close(q.quadrature_variance(state, p=np.array([1, 1, -1, 1])), 4 * math.exp(-2 * r))
    close(q.quadrature_variance(q.vacuum(1, dtype=F64), [3], [4]), 25)


def test_purity_is_the_inverse_of_the_symplectic_eigenvalues():
    close(q.purity(state_with([1, 2.5, 4], seed=0)), 0.1)


@pytest.mark.parametrize(
    "call",
    [
        lambda s: q.condition(s, [0, 1], [0.0, 0.0]),
        lambda s: q.condition(s, [0], [0.1, 0.2]),
        lambda s: q.condition(s, [0], 0.1j),
        lambda s: q.condition(s, [0], 0.1, None),
        lambda s: q.quadrature_variance(s, x=[1]),
        lambda s: q.quadrature_variance(s),
    ],
)
def test_unclear_measurements_are_refused(call):
    with pytest.raises(q.InputError):
        call(q.vacuum(2))


def test_conditioning_says_when_it_has_lost_its_digits():
    pair = q.apply_gate(q.vacuum(2), q.two_mode_squeezer(4.0), [0, 1])
    with pytest.warns(q.PrecisionWarning):
        assert q.condition(pair, [0], 0.0).cov.isnan().all()
