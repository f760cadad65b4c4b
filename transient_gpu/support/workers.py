"""Local processes that share a node."""

import itertools
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from threadpoolctl import threadpool_limits

from .ranks import LOCAL_RANK, LOCAL_SIZE
from .resources import thread_count


def share_node(threads: int, local_rank: int) -> None:
    """Tell the solves in this process which part of the node is theirs."""
    os.environ["OMP_NUM_THREADS"] = str(threads)
    os.environ[LOCAL_RANK] = str(local_rank)
    threadpool_limits(threads)


def _start_worker(threads: int, local_rank: int, jobs: int, prepare: Callable[[], object]) -> None:
    prepare()
    share_node(threads, local_rank)
    os.environ[LOCAL_SIZE] = str(jobs)
    for name in ("SIGINT", "SIGUSR1"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def in_processes(
    work: Callable[[int], Any], numbers: list[int], jobs: int, prepare: Callable[[], object]
) -> Iterator[tuple[int, Any]]:
    """Yield each number with the result of its `work`, or a message if its process died.

    Each worker has a pool of its own, so that one that is killed costs only its own number.
    It calls `prepare` before any work.
    """
    jobs, waiting = min(jobs, len(numbers)), iter(numbers)
    context, threads = multiprocessing.get_context("spawn"), thread_count(jobs)
    running: dict[Future[Any], tuple[int, int]] = {}
    pools: dict[int, ProcessPoolExecutor] = {}

    def feed(worker: int) -> None:
        for number in itertools.islice(waiting, 1):
            if worker not in pools:
                arguments = threads, worker, jobs, prepare
                pools[worker] = ProcessPoolExecutor(1, context, _start_worker, arguments)
            running[pools[worker].submit(work, number)] = worker, number

    try:
        for worker in range(jobs):
            feed(worker)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                worker, number = running.pop(future)
                try:
                    yield number, future.result()
                except BrokenProcessPool:
                    del pools[worker]
                    yield number, "its process was killed, perhaps for want of memory"
                feed(worker)
    finally:
        for pool in pools.values():
            for process in list(pool._processes.values()) if running else ():
                process.terminate()
            pool.shutdown()
