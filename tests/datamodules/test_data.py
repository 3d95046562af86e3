import numpy as np
import pytest
import torch
from scipy.stats import kstest
from thewalrus.decompositions import williamson

import qornn_torch as q
from qornn_torch.datamodules import SqueezedThermalData, StateFileData

from support import F64, close


@pytest.mark.parametrize("modes", [1, 3])
def test_photons_and_squeezing_are_uniform_as_in_the_paper(modes):
    photons, strengths = [], []
    for cov in SqueezedThermalData(modes, steps=400).training_batch(0).cov[0].numpy():
        diagonal, matrix = williamson(cov)
        photons += list((diagonal.diagonal()[:modes] - 1) / 2)
        strengths += list(np.log(np.linalg.svd(matrix)[1][:modes]))
    assert kstest(photons, "uniform", (0, 10)).pvalue > 0.01
    assert kstest(strengths, "uniform").pvalue > 0.01


@pytest.mark.parametrize("modes", [1, 2])
def test_states_have_no_preferred_direction(modes):
    average = next(SqueezedThermalData(modes).test_batches()).cov.mean((0, 1))
    close(average / (11 * np.sinh(2) / 2), np.eye(2 * modes), 0.025)


def test_streams_are_seeded_and_share_no_state():
    def drawn(seed):
        data = SqueezedThermalData(seed=seed)
        tests = data.test_batches()
        batches = [data.training_batch(number) for number in (0, 1, 5000)]
        batches += [data.validation_batch(), next(tests), next(tests)]
        return torch.cat([batch.cov[..., 0, 0].flatten() for batch in batches])

    assert torch.equal(drawn(1), drawn(1))
    both = torch.cat([drawn(1), drawn(2)])
    assert len(both.unique()) == len(both)


def test_file_is_split_by_time():
    np.savez("states.npz", cov=q.thermal(torch.arange(107, dtype=F64)).cov.numpy())
    data = StateFileData("states.npz", steps=10, batch_size=200)
    parts = (data.training_batch(0), data.validation_batch(), next(data.test_batches()))
    steps = [q.mean_photons(part).round().unique().tolist() for part in parts]
    assert steps == [list(range(60)), list(range(60, 80)), list(range(80, 100))]
    with pytest.raises(q.InputError, match="fills 2 windows"):
        StateFileData("states.npz", steps=50)
