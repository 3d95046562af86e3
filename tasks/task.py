"""The base of every task, built in or a user's."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor

from qornn_torch import limits
from qornn_torch.datamodules.loaders import Once
from qornn_torch.errors import InputError
from qornn_torch.files.circuits import SavedCircuit
from qornn_torch.files.reading import require_format
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.tasks import checkpoints, devices, layers, members, options, outcome
from qornn_torch.tasks.layers import CircuitChoice
from qornn_torch.tasks.outcome import Outcome
from qornn_torch.tasks.training import Absent, Annealed, Seen, Tally
from qornn_torch.tensors import plain


class Task(Annealed):
    """An objective for a circuit. Only ``cost`` is required.

    The constructor's arguments are the task's options, and the ``Args`` of the class's docstring
    are their help. The members of an ensemble are independent restarts, of which the best is kept.
    """

    name: ClassVar[str] = "task"
    """The command and the name in files. By default the class's, in lower case."""
    metric = "score"
    bound: float | None = None
    """What no score can pass, if that is known."""
    default_updates: ClassVar[int] = 1000
    race_updates: ClassVar[int] = 200
    """The updates of all restarts in a race, before the best are polished."""
    race_finalists: ClassVar[int] = 4
    labels: ClassVar[Mapping[str, str]] = {}
    """The ``details`` that a run prints, each with its label. By default all the numbers."""

    layer: Any

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "name" not in vars(cls) and cls.name == Task.name:  # A variant of a task keeps its name.
            cls.name = cls.__name__.lower()
        if "__init__" in vars(cls):
            cls.__init__ = options.recording(cls.__init__)  # type: ignore[method-assign]

    @options.recording
    def __init__(self, learning_rate: float = 0.05) -> None:
        super().__init__(learning_rate)
        self.history: dict[int, Tensor] = {}  # Every member's validation score, by update.
        self.finalists: list[int] | None = None  # After a race, the members that were polished.
        self._log_hyperparams = False
        self.replacement: CircuitChoice | None = None
        self._tally, self._seen = Tally(), Seen()
        self._uncertain: list[Any] = []
        self._chosen, self._is_checked = 0, False

    def cost(self, batch: Any) -> Tensor:
        """What each restart minimizes: one number each. NaN marks one that is not usable now."""
        raise InputError(f"{type(self).__name__} has no method cost(self, batch).")

    def score(self, batch: Any) -> Tensor:
        """What the best restart maximizes; NaN for one that must not be chosen."""
        return -self.cost(batch)

    def make_data(self, seed: int) -> Any:
        """The data of a run that is given none. Further arguments become ``--data.`` options."""
        return None

    def prepared(self, batch: Any) -> Any:
        """A loader's batch in the form that ``cost`` and ``score`` take."""
        return batch

    def details(self, data: Any) -> dict[str, Any]:
        """On a task cut to its best restart: more entries for ``result.json``."""
        return {}

    def extras(self) -> dict[str, Tensor]:
        """On a task cut to its best restart: more arrays for ``circuit.npz``."""
        return {}

    def plot(self, ax: Any, summary: dict[str, Any]) -> None:
        """On a task cut to its best restart: the right half of the run's figure."""
        from qornn_torch import plots

        if not self.model.control_columns:
            plots.impulse_response(
                self.model, ax, length=max(20, 3 * max(self.model.lengths, default=0))
            )
            ax.set_title("Impulse response")

    def heats(self) -> Tensor:
        """For each member, the number of the group in which it races."""
        return torch.zeros(self.members, dtype=torch.int64)

    def polishing(self) -> tuple[int, float]:
        """The most evaluations of the cost in a race's last stage, and the gain that is none."""
        return 300, 1e-9

    def compare(self, scores: Tensor) -> dict[str, Any]:
        """What the task reports about all members' validation ``scores``, beside their spread."""
        return {}

    def notes(self) -> list[str]:
        """What a run prints before it trains, such as how it has read a file."""
        return []

    def build_layer(
        self,
        circuit: CircuitChoice,
        io_modes: int,
        memory_modes: int,
        restarts: int,
        **options: Any,
    ) -> None:
        """Make ``self.layer`` in float64: a ``QORNN`` with these ``options``, or a setup.

        ``circuit`` is the task's option of that name: a kind, a setup's file, or a setup.
        """
        limits.require_count("io_modes", io_modes, 1)
        limits.require_count("memory_modes", memory_modes, 0)
        modes = io_modes + memory_modes
        size = limits.require_count("restarts", restarts, 1) * self.member_bytes(io_modes, modes)
        limits.require_count("The number of modes", modes, 1, limits.MAX_MODES, size)
        limits.require_count("The number of restarts", restarts, 1, limits.MAX_MEMBERS, size)
        limits.require_memory(size, f"Training {restarts:,} restarts of {modes:,} modes")
        circuit = layers.resolved(circuit)
        self.store_option("circuit", circuit)
        self.layer = layers.make_layer(circuit, io_modes, memory_modes, restarts, **options)

    def member_bytes(self, io_modes: int, modes: int) -> int:
        """A generous estimate of the memory that one member needs during an update."""
        return 3000 * modes**2

    def store_option(self, name: str, value: Any) -> None:
        """In ``__init__``: keep ``value`` for this option, so that a checkpoint needs no file."""
        vars(self)["_given"][name] = value

    def _keep_options(self, given: dict[str, Any], stored: dict[str, Any]) -> None:
        kept = {name: stored.get(name, value) for name, value in given.items()}
        self._set_hparams({name: options.storable(value) for name, value in kept.items()})
        self._hparams_name, self._hparams_initial = "kwargs", dict(self.hparams)
        self._first_weights = outcome.weight_sums(self)

    def stored_options(self) -> dict[str, Any]:
        """What builds this task again, with no file."""
        return plain(dict(self.hparams)) | (
            {} if self.replacement is None else {"circuit": self.replacement}
        )

    def use_circuit(self, circuit: Any) -> None:
        """Train this kind or setup in place of the one layer that the task has built."""
        self.replacement = layers.resolved(circuit)
        layers.replace_layer(self, self.replacement)
        self._first_weights = outcome.weight_sums(self)

    @property
    def members(self) -> int:
        return members.count(self)

    @property
    def model(self) -> Recurrent:
        """The circuit that a run saves: ``layer``, or else the first that has weights to train."""
        found = layers.outermost(
            self.layer if isinstance(getattr(self, "layer", None), torch.nn.Module) else self
        )
        trained = [each for each in found if layers.trained_layers(each)]
        if not found:
            raise InputError(f"{type(self).__name__} holds no QORNN, Circuit or Cascade.")
        whole = [
            each
            for each in trained
            if not any(o is not each and each in o.modules() for o in trained)
        ]
        return (whole or found)[0]

    def conclude(self, data: Any = None) -> Outcome:
        """Choose the best member on the validation data, and score it on the test data."""
        return outcome.conclude(self, data)

    @torch.no_grad()
    def saved_circuit(self) -> SavedCircuit:
        """What ``circuit.npz`` holds of the first member."""
        return SavedCircuit.of(self.model, 0, self.extras())

    def forward(self, batch: Any) -> Any:
        """The outputs of all members, for ``trainer.predict``."""
        block = next((m for m in self.children() if self.model in m.modules()), self.model)
        result = block(batch)
        return result[0] if isinstance(block, Recurrent) else result

    def on_train_start(self) -> None:
        super().on_train_start()
        self._uncertain = devices.uncertain(self)

    def on_train_end(self) -> None:
        for circuit in self._uncertain:
            circuit.clear_errors()

    def training_step(self, batch: Any, batch_index: int) -> Tensor:
        self._seen.training, self.finalists = [batch], None
        for circuit in self._uncertain:
            circuit.draw_errors()
        cost = self.cost(self.prepared(batch))
        if not self._is_checked:
            self._is_checked = outcome.one_each(self, "cost", cost) is not None
        return cost.nansum()

    def validation_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        if isinstance(batch, Absent) and self.trainer.state.fn == "fit":  # Then on training data.
            if not self._seen.training and self.trainer.fit_loop._data_source.instance is not self:
                return
            batch = next(iter(self._seen.training), batch)
        elif self.trainer.state.fn == "fit" and dataloader_idx == 0:
            self._seen.validation[batch_index:] = [batch]
        self._tally.add(
            dataloader_idx, outcome.validation_scores(self, [batch]), outcome.size_of(batch)
        )

    def on_validation_epoch_end(self) -> None:
        for index, (suffix, scores) in enumerate(self._tally.means(self.trainer.strategy).items()):
            if self.trainer.state.fn == "fit" and index == 0:
                self.history[self.global_step] = scores.cpu()
            best = scores.nan_to_num(-math.inf).max()
            self.log(f"val_{self.metric}{suffix}", best, prog_bar=True, sync_dist=True)

    def on_test_start(self) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        self._chosen = outcome.chosen_member(
            self, self._seen.validation or self._seen.training, data
        )

    def on_predict_start(self) -> None:
        self.on_test_start()

    def test_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        """The chosen restart's score: on a loader's batches, or as ``conclude`` gives it."""
        loaders = self.trainer.test_dataloaders
        if isinstance(loaders, Once) and (loaders.source or isinstance(batch, int)):
            value = torch.tensor(
                [self.conclude(loaders.source).summary["value"]], dtype=torch.float64
            )
        else:
            value = outcome.validation_scores(self, [batch])[self._chosen, None]
        self._tally.add(dataloader_idx, value.to(self.device), outcome.size_of(batch))

    def on_test_epoch_end(self) -> None:
        for suffix, value in self._tally.means(self.trainer.strategy).items():
            self.log(f"{self.metric}{suffix}", value[0], sync_dist=True)

    def predict_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> Any:
        """The chosen restart's outputs."""
        if isinstance(batch, int):
            raise InputError("predict needs a loader of inputs.")
        outputs = self(self.prepared(batch))
        if self.model.ensemble is None:
            return outputs
        return apply_to_collection(outputs, Tensor, lambda tensor: tensor[self._chosen].clone())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= {"format": checkpoints.FORMAT, "task": self.name, "history": self.history}
        checkpoint |= {"finalists": self.finalists, "circuit": self.replacement}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        require_format("The checkpoint", checkpoint.get("format"), checkpoints.FORMAT)
        self.history, self.finalists = dict(checkpoint["history"]), checkpoint.get("finalists")
        if checkpoint.get("circuit") not in (None, self.replacement):
            self.use_circuit(checkpoint["circuit"])

    # Of a spawned process only the state dict comes back, so the history rides in its metadata.
    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        getattr(destination, "_metadata", {}).get(prefix[:-1], {})["history"] = dict(self.history)

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:
        self.history = dict(metadata.get("history", self.history))
        super()._load_from_state_dict(state, prefix, metadata, *rest)
