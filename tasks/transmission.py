"""How many of a pulse's photons a channel and its decoder deliver, and how many they could."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from qornn_torch.compiled.functions import THOROUGH, compiled
from qornn_torch.dynamics.response import photon_shares, response_to
from qornn_torch.dynamics.system import StateSpace
from qornn_torch.gaussian.conventions import real_form
from qornn_torch.gaussian.state import GaussianState
from qornn_torch.nn.filter import Filter
from qornn_torch.tasks import channels
from qornn_torch.tasks.bounds import transmissivity_bound
from qornn_torch.tasks.layers import is_passive_layer
from qornn_torch.tasks.recall import delayed_fidelity, mean_response_shares

if TYPE_CHECKING:
    from qornn_torch.tasks.qce import QCE


def at_delay(task: "QCE") -> Tensor:
    """With copies, it is what reaches the scored output from all, over one state's photons."""
    layer, repeats = task.layer, task.temporal_copies
    steps = (int(task.delay.max()) + 1) * repeats
    wanted = torch.arange(steps, device=task.device) // repeats == task.delay.unsqueeze(-1)
    response = task.passive_response(steps)
    if response is not None and layer.is_plain and layer.io_modes == 1:
        return _delivered(layer.later_system(), response[..., 0], wanted.to(response))
    line, copies = task.line(steps), task.spatial_copies
    responses = [line.impulse_response(steps, start=start) for start in range(line.period)]
    shares = copies * photon_shares(torch.stack(responses)[..., ::copies, :]).mean(0)
    return (shares * wanted).sum(-1)


@compiled(0, 2, 1, budget=THOROUGH, is_cost=True)
def _delivered(decoder: StateSpace, taps: Tensor, wanted: Tensor) -> Tensor:
    drive = real_form(taps[:, :1, None], taps[:, 1:, None])
    return (photon_shares(response_to(decoder, drive)) * wanted).sum(-1)


def details(task: "QCE", data: Any) -> dict[str, Any]:
    """For a task of one member."""
    delay, delivered, bound = int(task.delay), float(at_delay(task)), None
    arrived = (delay + 1) * task.temporal_copies
    response = task.passive_response(delay + 1)
    is_single = task.spatial_copies * task.temporal_copies == 1
    if (
        response is not None
        and is_single
        and task.layer.period == 1
        and is_passive_layer(task.layer)
    ):
        taps = torch.view_as_complex(response[..., 0].contiguous())
        bound = transmissivity_bound(taps.numpy(force=True))
    shares = mean_response_shares(task.link, max(arrived, channels.reach(task.link) + 2))
    return {
        "i_enc": float(shares[:arrived].sum()),
        **_undecoded(task, data),
        "transmissivity": delivered,
        "transmissivity_bound": bound,
        "transmissivity_gap": None if bound is None else bound - delivered,
        "transmissivity_without_decoder": float(shares.max()),
    }


def _undecoded(task: "QCE", data: Any) -> dict[str, Any]:
    """The fidelity of one use of the bare channel, at the delay that suits it best."""

    def bare(series: GaussianState, delays: Tensor) -> Tensor:
        series, link = series.to(task.device), task.link
        outputs = link.outputs(series) if isinstance(link, Filter) else link.run(series)[0]
        groups = delays.split(max(2**20 // series.cov.numel(), 1))
        return torch.cat([delayed_fidelity(outputs, series, d, task.warmup) for d in groups])

    series = task.prepared(data.validation_batches()[0])
    count = max(int(task.delay), (channels.reach(task.link) + 1) * task.spatial_copies) + 1
    delays = torch.arange(min(count, series.batch_shape[-1]), device=task.device)
    best = bare(series, delays).mean(-1).argmax()
    scores = [bare(task.prepared(batch), delays[best, None])[0] for batch in data.scoring_batches()]
    return {
        "fidelity_without_decoder": float(torch.cat(scores).mean()),
        "delay_without_decoder": int(best),
    }
