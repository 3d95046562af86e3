import pytest
import torch
from torch.nn.utils.rnn import pack_sequence, pad_packed_sequence, pad_sequence

import qornn_torch as q

from support import F64, close, random_layer, random_series

LENGTHS = [3, 7, 5]


def unequal(modes):
    alone = [random_series(modes, length, seed=length) for length in LENGTHS]
    return alone, tuple(pad_sequence(parts, batch_first=True) for parts in zip(*alone, strict=True))


@pytest.mark.parametrize(
    ("modes", "measure"),
    [
        (1, q.fidelity),
        (2, q.fidelity),
        (2, lambda a, _: q.entropy(a)),
        (2, lambda a, _: q.log_negativity(a)),
    ],
)
def test_masked_padding_leaves_the_gradient_of_each_series_alone(modes, measure):
    layer, (alone, padded) = random_layer(modes, 2, squeezing=0.5), unequal(modes)
    mask = torch.arange(7) < torch.tensor(LENGTHS)[:, None]
    masked = (measure(layer(padded)[0], padded).square() * mask).sum()
    apart = sum(measure(layer(series)[0], series).square().sum() for series in alone)
    close(*(torch.autograd.grad(loss, list(layer.parameters())) for loss in (masked, apart)))


def test_lengths_and_packing_give_each_series_its_own_last_memory():
    layer, (alone, padded) = random_layer(1, 2, loop_efficiency=0.9), unequal(1)
    packed = tuple(pack_sequence(parts, enforce_sorted=False) for parts in zip(*alone, strict=True))
    (outputs, memory), (sequences, packed_memory) = layer(padded, lengths=LENGTHS), layer(packed)
    close(packed_memory, memory)
    for index, series in enumerate(alone):
        own, last = layer(series)
        close((memory.cov[index], memory.mean[index]), last)
        close(outputs.cov[index, : LENGTHS[index]], own.cov)
        close(pad_packed_sequence(sequences.mean, True)[0][index, : LENGTHS[index]], own.mean)
    close(outputs.cov[0, -1], torch.eye(2))
    assert q.QORNN(1, 1, ensemble=4, dtype=F64)(padded, lengths=LENGTHS)[1].batch_shape == (4, 3)
    with pytest.raises(q.InputError, match="lengths"):
        layer(padded, lengths=[3, 8, 5])


def test_block_takes_a_packed_sequence():
    block = q.QORNNBlock(q.PhaseEncoder(2, 1), q.QORNN(1, 2), q.MomentReadout()).double()
    features = [torch.randn(length, 2, dtype=F64) for length in LENGTHS]
    unpacked, _ = pad_packed_sequence(block(pack_sequence(features, enforce_sorted=False)), True)
    close(unpacked, pad_sequence([*map(block, features)], True))
    close(unpacked, block(pad_sequence(features, True, torch.nan), LENGTHS))
