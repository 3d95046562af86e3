"""Running many jobs, in local processes or on a Dask cluster. They need no shared disk."""

import os
import pickle
import queue
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import cloudpickle

from qornn_torch import limits
from qornn_torch.errors import InputError
from qornn_torch.experiments.sweeps.workers import Finished, Worker

Job = Callable[[], Any]

_of_thread = threading.local()


def run_jobs(
    jobs: Mapping[str, Job], workers: int | None = None, scheduler: str | None = None
) -> Iterator[Finished]:
    """Each job's result or error, as it finishes. A job that fails doesn't stop the others."""
    if workers is not None:
        limits.require_count("workers", workers, 1, 1024)
    if not jobs:
        return iter(())
    try:
        packed = {name: cloudpickle.dumps(job) for name, job in jobs.items()}
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"The task uses something that can't be sent to a worker: {error}"
        ) from None
    return _on_cluster(packed, scheduler) if scheduler else _locally(packed, workers or _cores())


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _locally(jobs: Mapping[str, bytes], count: int) -> Iterator[Finished]:
    workers, idle = [Worker() for _ in range(count)], queue.LifoQueue[Worker]()
    for worker in workers:
        idle.put(worker)

    def run(name: str) -> Finished:
        worker = idle.get()
        try:
            return worker.run(name, jobs[name])
        finally:
            idle.put(worker)

    pool = ThreadPoolExecutor(count)
    try:
        for future in as_completed([pool.submit(run, name) for name in jobs]):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.stop()


def _beside_dask_worker(name: str, job: bytes) -> Finished:
    """Each of a Dask worker's threads has a process, so a job that dies takes no other with it."""
    if not hasattr(_of_thread, "worker"):
        _of_thread.worker = Worker()
    return _of_thread.worker.run(name, job)


def _on_cluster(jobs: Mapping[str, bytes], scheduler: str) -> Iterator[Finished]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: install qornn-torch's extra 'cluster'.") from None
    try:
        client = distributed.Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answered at {scheduler}: {error}") from None

    def submit(name: str) -> Any:
        return client.submit(_beside_dask_worker, name, jobs[name], pure=False)

    def finished(name: str, future: Any) -> Finished:
        try:
            return future.result()
        except Exception as error:
            return Finished(name, None, f"{type(error).__name__}: {error}")
        finally:
            future.release()

    with client:
        # Dask itself hands the job of a worker that died to another, and gives up on all that
        # were there at several deaths. Those then get a turn alone, to tell the guilty one.
        names, suspects = {submit(name): name for name in jobs}, []
        for future in distributed.as_completed(list(names), loop=client.loop):
            name = names.pop(future)
            if future.status == "error" and isinstance(
                future.exception(), distributed.KilledWorker
            ):
                suspects.append(name)
            else:
                yield finished(name, future)
        for name in suspects:
            yield finished(name, submit(name))
