"""A task's circuits: building one from the ``circuit`` option, and finding those that it has."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, get_args

import torch
from torch import nn

from qornn_torch import limits
from qornn_torch.errors import InputError, InputWarning, suggestion
from qornn_torch.files.stored.setups import SUFFIXES, read_setup
from qornn_torch.nn.qornn import QORNN, CircuitKind, LoopedCircuit
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.optics.circuit import Circuit
from qornn_torch.optics.export import refuse_own_code

# A kind of QORNN, a setup's file, or a setup.
CircuitChoice: TypeAlias = str | dict[str, Any]

_UNSET = LoopedCircuit.defaults


def resolved(circuit: Any) -> CircuitChoice:
    """A kind in lower case, or a checked setup, which needs no file."""
    if isinstance(circuit, Circuit):
        refuse_own_code(circuit, "circuit")
        return circuit.setup.to_dict() if circuit.ensemble else circuit.to_dict()
    if isinstance(circuit, str) and circuit.strip().lower() in get_args(CircuitKind):
        return circuit.strip().lower()
    is_file = isinstance(circuit, str | os.PathLike) and (
        Path(circuit).suffix.lower() in SUFFIXES or Path(circuit).expanduser().exists()
    )
    if not (is_file or isinstance(circuit, dict)):
        hint = suggestion(str(circuit), get_args(CircuitKind))
        raise InputError(
            f"model.circuit can't be {circuit!s:.60}, nor is that a setup's file. {hint}"
        )
    return read_setup(circuit)


def make_layer(
    circuit: CircuitChoice, io_modes: int, memory_modes: int, ensemble: int | None, **options: Any
) -> Recurrent:
    """A setup brings its own memory, loss and ranges, so ``options`` must leave those unset."""
    options = {"dtype": torch.float64} | options
    if isinstance(circuit, str):
        return QORNN(io_modes, memory_modes, circuit, ensemble=ensemble, **options)  # type: ignore[arg-type]
    if changed := [name for name, usual in _UNSET.items() if options.get(name, usual) != usual]:
        raise InputError(
            f"{changed[0]} does not apply to a setup. Write it into the setup's parts."
        )
    layer = Circuit.from_dict(circuit, ensemble, options["dtype"])
    if layer.io_modes != io_modes:
        raise InputError(f"The setup has io_modes={layer.io_modes}, but the task needs {io_modes}.")
    if len(list(layer.parameters())) == len(unused := layer.setup.unused()):
        cure = f"No part uses {unused[0]}." if unused else "Give a setting {train: true}."
        raise InputError(f"The setup has nothing to train. {cure}")
    return layer


def require_room(
    io_modes: int, memory_modes: int, restarts: int, restart_bytes: Callable[[int, int], int]
) -> None:
    limits.require_count("io_modes", io_modes, 1)
    modes = io_modes + limits.require_count("memory_modes", memory_modes, 0)
    size = limits.require_count("restarts", restarts, 1) * restart_bytes(io_modes, modes)
    limits.require_count("The number of modes", modes, 1, limits.MAX_MODES, size)
    limits.require_count("The number of restarts", restarts, 1, limits.MAX_MEMBERS, size)
    limits.require_memory(size, f"Training {restarts:,} restarts of {modes:,} modes")


def outer_circuits(module: nn.Module, prefix: str = "") -> dict[str, Recurrent]:
    """The circuits in ``module`` by each of their names, but for names that lead through one."""
    found = {}
    for name, child in module._modules.items():
        if isinstance(child, Recurrent):
            found[prefix + name] = child
        elif child is not None:
            found |= outer_circuits(child, f"{prefix}{name}.")
    return found


def first_circuit(task: nn.Module) -> Recurrent | None:
    """What ``circuit.npz`` holds: ``layer``, or else the first that has weights to train."""
    named = outer_circuits(task)
    found = [c for name, c in named.items() if name.split(".")[0] == "layer"] or [*named.values()]
    whole = [m for m in found if not any(o is not m and m in o.modules() for o in found)]
    return next((m for m in whole if trained_layers(m)), whole[0] if whole else None)


def predictor(task: nn.Module) -> nn.Module:
    """The default ``forward``: the task's child with its first circuit, or its only one."""
    who, cure = type(task).__name__, "Define forward(self, batch) to say what it predicts."
    if (first := first_circuit(task)) is None:
        trained = [child for child in task.children() if list(child.parameters())]
        if len(trained) != 1 or task._parameters or type(trained[0]).forward is nn.Module.forward:
            raise InputError(f"{who} has no circuit, nor one module that is all its model. {cure}")
        return trained[0]
    name, child = next((n, m) for n, m in task.named_children() if first in m.modules())
    inside = set(child.modules())
    if others := [n for n, layer in trained_layers(task).items() if layer not in inside]:
        message = f"These are the outputs of {who}'s {name} alone, without {', '.join(others)}."
        warnings.warn(f"{message} {cure}", InputWarning, stacklevel=2)
    return child


def trained_layers(module: nn.Module) -> dict[str, Recurrent]:
    """The single circuits in ``module`` that have something to train, by their names."""
    return {
        name: layer
        for name, layer in module.named_modules(remove_duplicate=False)
        if isinstance(layer, LoopedCircuit | Circuit)
        and any(parameter.requires_grad for parameter in layer.parameters())
    }


def replace_layer(task: nn.Module, circuit: CircuitChoice) -> None:
    """Train ``circuit`` in place of the one layer that the task built for itself."""
    found = trained_layers(task)
    if len(set(found.values())) != 1:
        raise InputError(
            f"model.circuit takes the place of one trained layer, but this task has "
            f"{len(set(found.values()))}. Give it a circuit option of its own, and use build_layer."
        )
    old = next(iter(found.values()))
    options: dict[str, Any] = {"dtype": old.like().dtype}
    if isinstance(circuit, str) and isinstance(old, LoopedCircuit):
        options |= {name: getattr(old, name) for name in _UNSET}
        options["displacement"] = old.displacement is not None
        if circuit != "symplectic":
            options["max_squeezing_db"] = None
    new = make_layer(circuit, old.io_modes, old.memory_modes, old.ensemble, **options)
    for name in found:
        task.set_submodule(name, new)
