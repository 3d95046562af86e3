"""Trains a block in two processes and by hand in one, and saves the weights of all three."""

import os

import torch
from lightning.pytorch import LightningModule, Trainer
from torch.nn.utils import parameters_to_vector

import qornn_torch as q

os.environ["MASTER_ADDR"] = "127.0.0.1"
os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.uname().sysname == "Linux" else "lo0"


class Regression(LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        layer = q.QORNN(1, 2, "symplectic", displacement=True)
        self.block = q.QORNNBlock(q.PhaseEncoder(1, 1), layer, q.PhotonReadout()).double()

    def training_step(self, batch):
        return (self.block(batch) - batch).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.01)


data = torch.linspace(-1, 1, 40, dtype=torch.float64).view(4, 10, 1)
together, alone = Regression(), Regression()
trainer = Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=3, barebones=True)
trainer.fit(together, torch.utils.data.DataLoader(data, batch_size=2))
torch.save(parameters_to_vector(together.parameters()), f"rank{trainer.global_rank}.pt")
trainer.strategy.barrier()
if trainer.is_global_zero:
    optimizer = alone.configure_optimizers()
    for _ in range(3):
        optimizer.zero_grad()
        alone.training_step(data).backward()
        optimizer.step()
    torch.save(parameters_to_vector(alone.parameters()), "alone.pt")
