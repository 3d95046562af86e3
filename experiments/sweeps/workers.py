"""A process that runs one job at a time. Whatever a job does to it, its parent lives on.

It imports no ``__main__``, whose code may train at the top level or be a notebook. A job brings
the classes that are defined there with it.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from typing import Any, NamedTuple

from qornn_torch.errors import InputError
from qornn_torch.garbage_collection import lasting_imports


class Finished(NamedTuple):
    name: str
    result: Any
    error: str | None


class Worker:
    """Its process starts with the first job, again after a death, and ends with its parent."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def run(self, name: str, job: bytes) -> Finished:
        if self._process is None or self._process.poll() is not None:
            # One thread: the same sums in the same order, on every worker.
            environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
            start = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
            self._process = subprocess.Popen(
                [sys.executable, "-c", start, *sys.path],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=environment,
            )
        process: Any = self._process
        try:
            pickle.dump((name, job), process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            self.stop()
            return Finished(name, None, "Its worker died.")

    def stop(self) -> None:
        if (process := self._process) is not None:
            process.kill()
            process.wait()


def attempt(name: str, job: bytes) -> Finished:
    try:
        return Finished(name, pickle.loads(job)(), None)
    except InputError as error:
        return Finished(name, None, str(error))
    except Exception as error:
        return Finished(name, None, f"{type(error).__name__}: {error}")


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # What a job prints must not pass for an answer.
    waiting: queue.SimpleQueue[tuple[str, bytes]] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                waiting.put(pickle.load(requests))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    job = waiting.get()
    with lasting_imports(), contextlib.suppress(Exception):  # Its attempt reports any error.
        pickle.loads(job[1])
    while True:
        pickle.dump(attempt(*job), answers)
        answers.flush()
        job = waiting.get()
