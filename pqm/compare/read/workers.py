"""Runs jobs in forked processes. Threads would lose a third of their time waiting for the GIL.

The standard library's pools are slower here. They pickle a result into one buffer and unpickle it
from another, where this streams it through the pipe, and they take time to import. CPU time in ms
for two passes of two workers that only return an array (Python 3.11, median of five runs):

                                        import   3 MB results   17 MB results
    this module                              -             40             137
    multiprocessing.Process and Pipe        10             82             356
    ProcessPoolExecutor                     19             97             342

The scan of a large file is about 3 MB, or 17 MB with 175,000 host pairs. Also, ProcessPoolExecutor
cannot end running jobs after an error, and multiprocessing.Pool never notices a killed worker.
"""

import os
import pickle
import select
import signal
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO, NoReturn, TypeVar

from pqm.errors import PqmError

T = TypeVar("T")

MAX_WORKERS = 8  # bounds memory, since each holds the tables of one scan


def run_forked(jobs: Sequence[Callable[[], T]], tick: Callable[[], None], period: float) -> list[T]:
    """A job's result is all that comes back of it. The first error ends the other jobs."""
    most = min(os.cpu_count() or 1, MAX_WORKERS)
    waiting = list(enumerate(jobs))
    running: dict[BinaryIO, tuple[int, int]] = {}
    results: dict[int, T] = {}
    try:
        while waiting or running:
            while waiting and len(running) < most:
                number, job = waiting.pop(0)
                pipe, process = _start(job)
                running[pipe] = number, process
            ready = select.select(list(running), [], [], period)[0]
            for pipe in ready:
                results[running[pipe][0]] = _receive(pipe)
                _end(pipe, running.pop(pipe)[1])
            if not ready:
                tick()
    finally:
        for pipe, (_, process) in running.items():
            _end(pipe, process)
    return [results[number] for number in range(len(jobs))]


def _start(job: Callable[[], object]) -> tuple[BinaryIO, int]:
    read_end, write_end = os.pipe()
    if not (process := os.fork()):
        os.close(read_end)
        _work(job, write_end)
    os.close(write_end)
    return open(read_end, "rb"), process


def _work(job: Callable[[], object], pipe: int) -> NoReturn:
    outcome: tuple[Exception | None, object]
    try:
        try:
            outcome = None, job()
        except Exception as error:
            outcome = error, None
        with open(pipe, "wb") as out:
            pickle.dump(outcome, out, pickle.HIGHEST_PROTOCOL)
    finally:
        os._exit(0)  # the parent's clean-up, such as of temporary files, is not this one's to do


def _receive(pipe: BinaryIO) -> Any:
    try:
        error, result = pickle.load(pipe)
    except (EOFError, pickle.UnpicklingError):
        raise PqmError("a worker process was killed, perhaps for lack of memory") from None
    if error:
        raise error
    return result


def _end(pipe: BinaryIO, process: int) -> None:
    pipe.close()
    os.kill(process, signal.SIGKILL)
    os.waitpid(process, 0)
