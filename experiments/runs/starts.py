"""Beginning from another run's trained circuit."""

import json
from contextlib import ExitStack
from pathlib import Path

import torch

from qornn_torch.errors import InputError
from qornn_torch.experiments.runs import folder as run_folder
from qornn_torch.files.channels import describe
from qornn_torch.files.circuits import load_circuit
from qornn_torch.nn.qornn import LoopedCircuit
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.description import setup_from
from qornn_torch.optics.export import as_setup
from qornn_torch.tasks.loading import load_task
from qornn_torch.tasks.task import Task
from qornn_torch.training import layers, restarts
from qornn_torch.training.checkpoints import read_checkpoint

_SCATTER = 0.05  # Identical restarts would all do the same.


@torch.no_grad()
def start_from(task: Task, run: Path, seed: int) -> None:
    """The first restart of each group becomes the run's best circuit, and the others nearly so."""
    saved, own = load_circuit(run), layers.trained_layers(task)
    with torch.random.fork_rng(devices=[]), ExitStack() as stack:
        torch.manual_seed(seed)
        earlier = _best_of(task, run, saved.matrix, stack)
        theirs = {} if earlier is None else layers.trained_layers(earlier)
        if theirs.keys() != own.keys():
            if len(set(own.values())) != 1:
                raise InputError(f"{run} has one circuit, but this task trains {len(own)}.")
            theirs = dict.fromkeys(own, saved.layer())
        for name, layer in own.items():
            _become(layer, theirs[name], run)
        inside = {id(parameter) for layer in own.values() for parameter in layer.parameters()}
        stored = {} if earlier is None else dict(earlier.named_parameters())
        for name, parameter in task.named_parameters():  # Such as an encoder, or a modulation.
            fits = name in stored and stored[name].shape in (
                parameter.shape,
                (1, *parameter.shape[1:]),
            )
            if fits and id(parameter) not in inside:
                parameter.copy_(stored[name])
        groups = task._race_groups().tolist()
        later = [index for index in range(1, len(groups)) if groups[index] == groups[index - 1]]
        for tensor in restarts.own_tensors(task).values():
            if id(tensor) in inside and tensor.requires_grad:
                tensor[later] += _SCATTER * torch.randn_like(tensor[later])


def _best_of(task: Task, run: Path, matrix: torch.Tensor, stack: ExitStack) -> Task | None:
    """The run's own task, with only its best restart, if it is of the same kind."""
    if not all((run / name).exists() for name in (run_folder.CHECKPOINT, run_folder.RESULT)):
        return None
    if read_checkpoint(run)["task"] != task.name:
        return None
    earlier = load_task(run, [type(task)])
    index = json.loads((run / run_folder.RESULT).read_text()).get("best_index")
    if index is None:  # Results before it was kept are all of matrices.
        index = int(
            (layers.saved_layer(earlier).matrix - matrix)
            .abs()
            .amax((-2, -1))
            .nan_to_num(1)
            .argmin()
        )
    stack.enter_context(restarts.only(earlier, [index]))
    return earlier


def _become(layer: Recurrent, source: Recurrent, run: Path) -> None:
    if isinstance(layer, Circuit) and isinstance(source, Circuit):
        layer.weights.start_from(setup_from(as_setup(source, 0)))
        return
    sizes = [(each.io_modes, each.memory_modes) for each in (layer, source)]
    if (
        not (isinstance(layer, LoopedCircuit) and isinstance(source, LoopedCircuit))
        or sizes[0] != sizes[1]
    ):
        kinds = [
            describe(f"a {type(each).__name__}", *size)
            for each, size in zip((layer, source), sizes, strict=True)
        ]
        raise InputError(f"{run} has {kinds[1]}, but this task trains {kinds[0]}.")
    if (layer.circuit, layer.max_squeezing_db) == (source.circuit, source.max_squeezing_db):
        pairs = (each.parameterization.state_dict().values() for each in (layer, source))
        for own, theirs in zip(*pairs, strict=True):
            own.copy_(theirs.reshape(own.shape[layer.ensemble is not None :]))
    else:
        layer.assign(source.matrix.reshape(source.matrix.shape[-2:]).double())
    if layer.displacement is not None:
        layer.displacement[:] = 0 if source.displacement is None else source.displacement.flatten()
