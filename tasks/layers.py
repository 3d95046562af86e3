"""From a task's ``circuit`` option to the layer that it trains."""

import os
from pathlib import Path
from typing import Any, TypeAlias, get_args

import torch
from torch import nn

from qornn_torch.errors import InputError, suggestion
from qornn_torch.files.setups import SUFFIXES, read_setup
from qornn_torch.gaussian.checks import is_passive
from qornn_torch.nn.cascade import Cascade
from qornn_torch.nn.qornn import QORNN, CircuitKind, LoopedCircuit
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.optics import BeamSplitter, Delay, Loss, Mesh, PhaseShifter
from qornn_torch.optics.circuit import Circuit

# A kind of QORNN, a setup's file, or a setup.
CircuitChoice: TypeAlias = str | dict[str, Any]

_UNSET = LoopedCircuit.defaults


def resolved(circuit: Any) -> CircuitChoice:
    """A kind in lower case, or a checked setup, which needs no file."""
    if isinstance(circuit, Circuit):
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
    if not list(layer.parameters()):
        raise InputError("The setup has nothing to train. Give a setting {train: true}.")
    return layer


def outermost(module: nn.Module) -> list[Recurrent]:
    """The circuits in ``module`` that are not stages of another."""
    if isinstance(module, Recurrent):
        return [module]
    return list(dict.fromkeys(found for child in module.children() for found in outermost(child)))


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


def is_passive_layer(layer: Recurrent) -> bool:
    """Whether it has no squeezing, gain, displacement or heat, whatever its weights are."""
    if isinstance(layer, LoopedCircuit):
        is_cold = layer.loop_efficiency == 1 or not layer.loop_thermal_photons
        return layer.circuit in ("orthogonal", "chain") and is_cold and layer.displacement is None
    if isinstance(layer, Cascade):
        return all(map(is_passive_layer, layer))
    if not isinstance(layer, Circuit):
        return False
    for part in layer.setup.parts:
        options = part.to_dict()
        is_quiet = (
            isinstance(part, BeamSplitter | PhaseShifter | Delay)
            or (isinstance(part, Loss) and options["thermal_photons"] == 0)
            or (isinstance(part, Mesh) and options["circuit"] == "orthogonal")
            or (
                "matrix" in options
                and is_passive(torch.tensor(options["matrix"], dtype=torch.float64))
            )
        )
        if not is_quiet:
            return False
    return True
