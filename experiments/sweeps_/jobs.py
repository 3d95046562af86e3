"""Running many jobs, in local processes or on a Dask cluster. They need no shared disk."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NamedTuple

import torch

from qornn_torch import limits
from qornn_torch.errors import InputError

Job = Callable[[], Any]  # It must be picklable.

_ONE_AT_A_TIME = threading.Lock()


class Finished(NamedTuple):
    name: str
    result: Any
    error: str | None


def run_jobs(
    jobs: Mapping[str, Job], workers: int | None = None, scheduler: str | None = None
) -> Iterator[Finished]:
    """Each job's result or error, as it finishes. A job that fails doesn't stop the others."""
    if workers is not None:
        limits.require_count("workers", workers, 1, 1024)
    if not jobs:
        return iter(())
    return _on_cluster(jobs, scheduler) if scheduler else _locally(jobs, workers or _cores())


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _attempt(name: str, job: Job) -> Finished:
    # Seeds and wandb belong to a whole process, and a Dask worker may have several threads.
    with _ONE_AT_A_TIME:
        torch.set_num_threads(1)  # The same sums in the same order, on every worker.
        try:
            return Finished(name, job(), None)
        except InputError as error:
            return Finished(name, None, str(error))
        except Exception as error:
            return Finished(name, None, f"{type(error).__name__}: {error}")


def _follow_parent() -> None:
    """Make a local worker end with its parent, and leave Ctrl-C to that."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _locally(jobs: Mapping[str, Job], workers: int) -> Iterator[Finished]:
    def new_worker() -> ProcessPoolExecutor:
        # A pool of one: a process that dies breaks its whole pool.
        return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _follow_parent)

    waiting = list(jobs)[::-1]
    idle = [new_worker() for _ in range(min(workers, len(jobs)))]
    running: dict[Future[Finished], tuple[str, ProcessPoolExecutor]] = {}
    try:
        while waiting or running:
            while waiting and idle:
                name, worker = waiting.pop(), idle.pop()
                running[worker.submit(_attempt, name, jobs[name])] = name, worker
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                name, worker = running.pop(future)
                died = isinstance(future.exception(), BrokenProcessPool)
                idle.append(new_worker() if died else worker)
                yield Finished(name, None, "Its worker died.") if died else future.result()
    finally:
        for _, worker in running.values():
            for process in list(worker._processes.values()):
                process.kill()
        for worker in idle:
            worker.shutdown()


def _on_cluster(jobs: Mapping[str, Job], scheduler: str) -> Iterator[Finished]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: install qornn-torch's extra 'cluster'.") from None
    try:
        client = distributed.Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answered at {scheduler}: {error}") from None
    with client:
        # Dask itself hands the job of a worker that died to another.
        names = {client.submit(_attempt, name, job, pure=False): name for name, job in jobs.items()}
        for future in distributed.as_completed(list(names), loop=client.loop):
            name = names.pop(future)
            try:
                finished = future.result()
            except Exception as error:
                finished = Finished(name, None, f"{type(error).__name__}: {error}")
            future.release()
            yield finished
