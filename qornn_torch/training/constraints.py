"""Noticing that hooks hold the weights to more than the cost says, which a polish would undo."""

from typing import Any

from lightning.pytorch import Callback, Trainer
from torch import Tensor


class Watcher(Callback):
    """``has_seen`` once anything but backward has set a gradient, or but the optimizer a weight."""

    def __init__(self) -> None:
        self.has_seen = False
        self._slopes: list[tuple[Any, Tensor]] = []
        self._weights: list[tuple[Tensor, Tensor]] = []

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        self._trained = [p for o in trainer.optimizers for g in o.param_groups for p in g["params"]]
        self.has_seen = any(parameter._backward_hooks for parameter in self._trained)
        for optimizer in trainer.optimizers:
            self.has_seen |= any(group.get("weight_decay") for group in optimizer.param_groups)
            optimizer.register_step_post_hook(self._after_step)

    def on_after_backward(self, *_: Any) -> None:
        self._slopes = [(p, p.grad.clone()) for p in self._trained if p.grad is not None]

    def _after_step(self, *_: Any) -> None:
        self.has_seen |= any(p.grad is None or _differ(p.grad, was) for p, was in self._slopes)
        self._weights = [(p, p.detach().clone()) for p in self._trained]

    def on_train_batch_start(self, *_: Any) -> None:
        self.has_seen |= any(_differ(*pair) for pair in self._weights)


def _differ(a: Tensor, b: Tensor) -> bool:
    return not (a.equal(b) or a.nan_to_num(0, 0, 0).equal(b.nan_to_num(0, 0, 0)))
