"""Choosing the best restart on validation data, and scoring it on other data."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch.utilities.data import extract_batch_size
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Tensor

from qornn_torch.datamodules.source import Source, as_source
from qornn_torch.errors import InputError, InputWarning, ShapeError
from qornn_torch.files.circuits import SavedCircuit
from qornn_torch.tasks import devices
from qornn_torch.tasks.members import take
from qornn_torch.tensors import is_readable, plain

if TYPE_CHECKING:
    from qornn_torch.tasks.task import Task

_BOUND_TOLERANCE = 1e-5  # Some bounds are the end of a numerical search.
_QUARTILES = ("worst", "lower_quartile", "median", "upper_quartile", "best")


@dataclass(frozen=True)
class Outcome:
    """A trained task's result: the entries of ``result.json``, and the best restart."""

    summary: dict[str, Any]
    circuit: SavedCircuit = field(repr=False)
    best: "Task" = field(repr=False)
    best_index: int


def metric_label(summary: dict[str, Any]) -> str:
    return summary["metric"] + " (minus the cost)" * bool(summary.get("is_minus_cost"))


@contextmanager
def evaluating(task: "Task", seed: int) -> Iterator[None]:
    """No gradients, no dropout, and random numbers that leave those of training alone."""
    modes = {module: module.training for module in task.modules()}
    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        try:
            task.eval()
            yield
        finally:
            for module, mode in modes.items():
                module.training = mode


def size_of(batch: Any) -> int:
    """The weight of a batch in a mean: the number of its series."""
    try:
        return extract_batch_size(batch)
    except MisconfigurationException:
        return 1


def mean_scores(task: "Task", batches: Sequence[Any]) -> Tensor:
    sizes = [size_of(batch) for batch in batches]
    scores = [one_each(task, "score", task.score(ready(task, batch))) for batch in batches]
    if len(scores) == 1:
        return scores[0]
    return sum(size * each for size, each in zip(sizes, scores, strict=True)) / sum(sizes)  # type: ignore[return-value]


def validation_scores(task: "Task", batches: Sequence[Any]) -> Tensor:
    """Each member's score; over devices, if its settings have errors."""
    with evaluating(task, devices.VALIDATION[0]):
        if not devices.uncertain(task):
            return mean_scores(task, batches)
        scores = devices.over_devices(task, lambda: mean_scores(task, batches), *devices.VALIDATION)
        return devices.usable_mean(scores)


def chosen_member(task: "Task", seen: list[Any], data: Any) -> int:
    """The best on the batches ``seen`` in training; or else at the last validation, or on data."""
    if task.history and not seen:
        return _best(task.history[max(task.history)])
    batches = seen or as_source(task.make_data(0) if data is None else data).validation_batches()
    return _best(validation_scores(task, batches))


def conclude(task: "Task", data: Any) -> Outcome:
    source = as_source(data)
    return outcome_of(task, source, *final_scores(task, source))


def final_scores(task: "Task", source: Source) -> tuple[Tensor, Tensor]:
    """The validation scores that choose the best member, and those that show the spread."""
    if task.finalists is None:
        scores = validation_scores(task, source.validation_batches())
        return scores, scores
    spread = task.history[max(task.history)].to(task.device)  # The others were left behind.
    scores = torch.full_like(spread, torch.nan)
    scores[task.finalists] = validation_scores(
        take(task, task.finalists), source.validation_batches()
    ).to(scores)
    return scores, spread


def outcome_of(task: "Task", source: Source, scores: Tensor, spread: Tensor) -> Outcome:
    index = _best(scores)
    best = take(task, [index])
    with evaluating(task, devices.TEST[0]):
        summary: dict[str, Any] = {
            "task": task.name,
            "metric": task.metric,
            "value": None,
            "bound": None,
        }
        summary |= checked_details(best.details(source))
        batches = (
            source.scoring_batches() if summary["value"] is None or devices.uncertain(task) else []
        )
        if summary["value"] is None:  # Uncut, because a user's cost may count on its restarts.
            summary["value"] = float(mean_scores(task, batches)[index])
            summary["is_minus_cost"] = type(task).score.__qualname__ == "Task.score"
        if devices.uncertain(task):
            summary |= _over_devices(task, best, index, source, batches, summary)
        circuit = SavedCircuit.of(task.model, index, best.extras())
    bound = summary["bound"] = plain(task.bound) if summary["bound"] is None else summary["bound"]
    summary["gap_to_bound"] = None if bound is None else bound - summary["value"]
    _check_bounds(summary)
    if weight_sums(task) == task._first_weights:
        add_note(summary, "no update has changed a weight, so this is an untrained circuit")
    usable = spread[spread.isfinite()].double()
    quartiles = usable.quantile(usable.new_tensor([0, 0.25, 0.5, 0.75, 1])).tolist()
    summary["spread"] = {
        "members": len(spread),
        "set_aside": len(spread) - len(usable),
        **dict(zip(_QUARTILES, quartiles, strict=True)),
    }
    return Outcome(summary | task.compare(scores), circuit, best, index)


def _over_devices(
    task: "Task",
    best: "Task",
    index: int,
    source: Source,
    batches: list[Any],
    ideal: dict[str, Any],
) -> dict[str, Any]:
    """The reported value as a mean over real devices. The score says which of them are usable."""
    scorer, own = (best, 0) if can_be_cut(task, batches[0]) else (task, index)

    def score() -> Tensor:
        return mean_scores(scorer, batches)[own]

    def detailed() -> Tensor:
        for theirs, ours in zip(devices.uncertain(scorer), devices.uncertain(best), strict=True):
            ours.errors = theirs.errors[:1] if theirs.ensemble else theirs.errors
        found = score()
        return found if found.isnan() else found.new_tensor(float(best.details(source)["value"]))

    # A task may report another quantity than it trains on. One with an error samples its score.
    is_score = "standard_error" in ideal or math.isclose(ideal["value"], score(), rel_tol=1e-6)
    found = devices.over_devices(scorer, score if is_score else detailed, *devices.TEST)
    for circuit in devices.uncertain(best):
        circuit.clear_errors()
    report = devices.report(found, ideal["value"] if score().isfinite() else math.nan)
    error = math.hypot(ideal.get("standard_error") or 0, report["standard_error"])
    values = {"value": report["mean"], "ideal_value": report["ideal"]}
    return {"devices": report, **values, "standard_error": error}


def _check_bounds(summary: dict[str, Any]) -> None:
    """A value above its own bound is wrong, or the bound is. Neither may pass in silence."""
    bounds = {key.removesuffix("_bound"): v for key, v in summary.items() if key.endswith("_bound")}
    for name, bound in (bounds | dict.fromkeys(["value", "ideal_value"], summary["bound"])).items():
        value, noise = (
            summary.get(name),
            4 * (summary.get("standard_error") or 0) * (name == "value"),
        )
        if not (isinstance(value, float) and isinstance(bound, int | float)):
            continue
        if value > bound + noise + _BOUND_TOLERANCE * max(abs(bound), 1):
            what = summary["metric"] if name == "value" else name
            note = f"the {what} {value:.6g} is above its bound {bound:.6g}, so one of them is wrong"
            add_note(summary, note)
            warnings.warn(f"In {summary['task']}, {note}.", InputWarning, stacklevel=2)


def weight_sums(task: "Task") -> list[float]:
    readable = (p for p in task.parameters() if is_readable(p))
    return [float(parameter.detach().cpu().abs().sum()) for parameter in readable]


def add_note(summary: dict[str, Any], note: str) -> None:
    summary["note"] = "; ".join(filter(None, [str(summary.get("note") or ""), note]))


def one_each(task: "Task", hook: str, values: Any) -> Tensor:
    """What ``cost`` or ``score`` gave, if that is one real number a restart."""
    count = task.members
    if isinstance(values, Tensor) and values.is_floating_point():
        if values.shape == (count,) or count == values.numel() == 1:
            return values.reshape(count)
        found = f"has shape {tuple(values.shape)}"
    else:
        found = f"is {getattr(values, 'dtype', type(values).__name__)}"
    raise ShapeError(
        f"The {hook} of {type(task).__name__} {found}, but must be a real tensor with one number "
        f"for each restart, of shape ({count},)."
    )


def cut_cost(task: "Task", batch: Any, index: int) -> Tensor | None:
    """The cost of one member on its own; None if the task does not survive the cut."""
    with torch.enable_grad(), torch.random.fork_rng(devices=[]):  # As training calls it.
        try:
            one = take(task, [index])
            return one_each(one, "cost", one.cost(ready(task, batch))).detach()
        except (RuntimeError, ValueError, IndexError):
            return None


def can_be_cut(task: "Task", batch: Any) -> bool:
    """Whether a member costs alone what it costs among the others, and the same each time."""
    with torch.enable_grad(), torch.random.fork_rng(devices=[]):
        together = task.cost(ready(task, batch)).detach().reshape(-1)
        index = int(together.nan_to_num(math.inf).argmin())
        alone = cut_cost(task, batch, index)
    tolerance = torch.finfo(together.dtype).eps ** 0.6
    return alone is not None and bool(alone.isclose(together[index], tolerance, tolerance))


def ready(task: "Task", batch: Any) -> Any:
    return task.prepared(task.transfer_batch_to_device(batch, task.device, 0))


def _best(scores: Tensor) -> int:
    if not scores.isfinite().any():
        raise InputError(
            "No restart ended as a usable circuit: all diverged, amplify without end or break "
            "the task's constraint. Try a lower learning_rate, more restarts or more updates."
        )
    return int(scores.nan_to_num(-math.inf, -math.inf).argmax())


def checked_details(details: Any) -> dict[str, Any]:
    if not isinstance(details, dict):
        raise InputError(f"details must return a dict, not {details!r:.60}.")
    # A task of one member gives its numbers with that axis.
    return {k: plain(v.squeeze(0) if isinstance(v, Tensor) else v) for k, v in details.items()}
