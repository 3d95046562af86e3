"""Does training with a setup's errors beat training without? Both meet the same devices."""

import argparse
import tempfile
from pathlib import Path

import torch

from qornn_torch import Circuit, log_negativity
from qornn_torch.experiments import train
from qornn_torch.files import load_setup
from qornn_torch.tasks import Entangler

SETUP = Path(__file__).parent.parent / "configs" / "setups" / "source.yaml"
DEVICES = 4000


def main(updates: int, seed: int) -> None:
    real, ideal = (load_setup(SETUP).setup.to_dict() for _ in range(2))
    for part in ideal["parts"]:
        for setting in part.values():
            if isinstance(setting, dict):
                setting.pop("error", None)
    print(f"{'trained':<16}{'ideal device':<14}{'mean':<8}{'deviation':<11}unstable")
    for name, setup in (("without errors", ideal), ("with errors", real)):
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            task = Entangler(spacing=2, restarts=32, circuit=setup, learning_rate=0.05)
            trained = (
                train(task, out=folder, max_steps=updates, seed=seed).circuit.layer().to_dict()
            )
        for part, original in zip(trained["parts"], real["parts"], strict=True):
            for key, setting in original.items():
                if isinstance(setting, dict):
                    part[key] |= setting  # The errors, beside the trained values.
        devices = Circuit.from_dict(trained, DEVICES, torch.float64).requires_grad_(False)
        best = log_negativity(devices.steady_output([0, 2]))[0]
        devices.draw_errors(torch.Generator().manual_seed(99))
        scores = log_negativity(devices.steady_output([0, 2], strict=False))
        unstable, scores = scores.isnan().double().mean(), scores.nan_to_num(0)
        print(f"{name:<16}{best:<14.4f}{scores.mean():<8.4f}{scores.std():<11.4f}{unstable:.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--updates", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
