"""Forecast the Santa Fe laser series one step ahead, with a QORNN block and three baselines.

Needs the extra ``examples``: the series ships inside ``reservoirpy``.
"""

import argparse
import copy
import logging
import warnings

import torch
from lightning.pytorch import LightningModule, Trainer, seed_everything
from reservoirpy.datasets import santafe_laser
from torch import Tensor, nn
from torch.utils.data import DataLoader

from qornn_torch import Circuit, DisplacementEncoder, PhotonReadout, QORNNBlock
from qornn_torch.optics import Control, Displacement, Loss, Mesh, PhaseShifter, Trained

IO_MODES, LOOPS = 4, 6
WARMUP, WINDOW, LAGS = 50, 150, 50
TRAINING_END, VALIDATION_END = 6000, 8000


def error(predictions: Tensor, series: Tensor) -> Tensor:
    """Mean squared error against the next value, once the memory has filled."""
    return (predictions[:, WARMUP:-1] - series[:, WARMUP + 1 :]).square().mean()


class Forecaster(LightningModule):
    """Trains ``network``, and keeps the weights that did best on the validation part."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network
        self.best = float("inf"), copy.deepcopy(network.state_dict())

    def training_step(self, series: Tensor) -> Tensor:
        return error(self.network(series), series)

    def validation_step(self, series: Tensor) -> None:
        if (loss := float(self.training_step(series))) < self.best[0]:
            self.best = loss, copy.deepcopy(self.network.state_dict())

    def configure_optimizers(self) -> dict:
        trainable = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimizer = torch.optim.Adam(trainable, 0.02)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_epochs)
        return {"optimizer": optimizer, "lr_scheduler": schedule}


class GRU(nn.GRU):
    def forward(self, series: Tensor) -> Tensor:
        return super().forward(series)[0]


def optical(steered: bool) -> nn.Module:
    """Photon numbers are quadratic in the displacements. With ``steered``, each loop's phase also
    follows the data, which makes the recurrence itself nonlinear."""
    wires, loops = range(IO_MODES + LOOPS), range(IO_MODES, IO_MODES + LOOPS)
    parts = [
        *(PhaseShifter(wire, phi=Control(wire - IO_MODES)) for wire in loops if steered),
        Mesh(*wires),
        *(Displacement(wire, x=Trained(), p=Trained()) for wire in wires),
        *(Loss(wire, efficiency=0.9) for wire in loops),
    ]
    circuit = Circuit(IO_MODES, [1] * LOOPS, parts)
    block = QORNNBlock(DisplacementEncoder(1, IO_MODES), circuit, PhotonReadout())
    return nn.Sequential(block, nn.Linear(block.out_features, 1))


def trained(network: nn.Module, training: Tensor, validation: Tensor, epochs: int) -> nn.Module:
    windows = training[0].unfold(0, WINDOW, 25).mT
    forecaster = Forecaster(network)
    trainer = Trainer(max_epochs=epochs, accelerator="cpu", gradient_clip_val=1, barebones=True)
    trainer.fit(forecaster, DataLoader(windows, 32, shuffle=True), DataLoader(validation))
    network.load_state_dict(forecaster.best[1])
    return network


def autoregression(training: Tensor) -> nn.Module:
    """Least squares on the last ``LAGS`` values."""

    class Lags(nn.Module):
        def forward(self, series: Tensor) -> Tensor:
            return nn.functional.pad(series[..., 0], (LAGS - 1, 0)).unfold(-1, LAGS, 1)

    linear = nn.Linear(LAGS, 1)
    inputs = nn.functional.pad(Lags()(training)[0, LAGS:-1], (0, 1), value=1).double()
    solution = torch.linalg.lstsq(inputs, training[0, LAGS + 1 :].double()).solution.float()
    linear.load_state_dict({"weight": solution[:-1].T, "bias": solution[-1]})
    return nn.Sequential(Lags(), linear)


def main(epochs: int, seed: int) -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    seed_everything(seed, verbose=False)
    series = torch.tensor(santafe_laser(), dtype=torch.float32)[None]
    series = (series - series[:, :TRAINING_END].mean()) / series[:, :TRAINING_END].std()
    training, validation, test = series.tensor_split([TRAINING_END, VALIDATION_END], dim=1)

    gru = nn.Sequential(GRU(1, 5, batch_first=True), nn.Linear(5, 1))
    models = {
        "QORNN": trained(optical(steered=True), training, validation, epochs),
        "GRU": trained(gru, training, validation, epochs),
        "linear autoregression": autoregression(training),
        "QORNN, fixed gates": trained(optical(steered=False), training, validation, epochs),
    }
    print(f"{'model':<24}{'trained parameters':<20}{'validation':<12}test NMSE")
    for name, model in models.items():
        size = sum(parameter.numel() for parameter in model.parameters() if parameter.requires_grad)
        with torch.no_grad():
            seen, fresh = (error(model(part), part) / part.var() for part in (validation, test))
        print(f"{name:<24}{size:<20}{seen:<12.4f}{fresh:.4f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
