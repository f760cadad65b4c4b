"""The processes that share one solve, through MPI.

No rank is ever left waiting for one that has failed. Every collective begins with a *meeting*: an
all-reduce of one fixed size, which also carries any short sum. A rank that fails joins the next
meeting of each of its groups with a flag raised, and sends an *alarm* to the ranks that may be
waiting for its halos. Whoever learns of the failure does the same, until all have, and all raise.
"""

import os
import socket
import time
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from types import TracebackType
from typing import Any, NoReturn

import numpy as np

from ..errors import ConvergenceError, DeviceError, ModelError
from . import resources

#: The variables by which a sweep tells the solves in a process which GPU is theirs, and how many
#: processes want one.
LOCAL_RANK, LOCAL_SIZE = "TRANSIENT_GPU_LOCAL_RANK", "TRANSIENT_GPU_LOCAL_SIZE"
# An older MPI counts in 32 bits, so no message has more than this many doubles: 1 GiB.
_LONGEST_MESSAGE = 1 << 27
# A meeting adds up the flags, a hash of the step and its square, and then up to so many values. The
# hash is so short that those sums are exact, and they show whether all ranks are at the same step.
_FLAG, _HASH, _SQUARE, _VALUES = range(4)
_MOST_VALUES, _HASHES = 125, 1 << 18
_DATA, _ALARM = range(2)  # The tags of messages.
_POLLS_PER_PROBE = 200  # A wait for halos looks for an alarm this seldom.
# Once a rank has waited for the first time, it leaves its CPUs to others and polls at the second.
_PATIENT_SECONDS, _NAP_SECONDS = 0.02, 5e-4
_TOLD = "_ranks_were_told"  # Marks an error, so that nested contexts send it only once.
_KINDS = MemoryError, ModelError, ConvergenceError, DeviceError, OSError, SystemExit
_give_way = getattr(os, "sched_yield", lambda: None)

#: Buffers, each with the rank that it goes to or comes from.
Messages = Sequence[tuple[int, Any]]


class Ranks:
    """The ranks of `comm`, or just this process. Use it as a context around the shared work.

    Attributes
    ----------
    slabs, shifts : Ranks
        The groups of this rank in the grid that `divide` makes. Those of `slabs` each hold a part
        of every vector. Those of `shifts` hold the same part, and each solve some of the systems.
    traffic : Counter
        The ``messages`` and ``bytes`` that this rank has sent, and its ``collectives``.
    """

    def __init__(self, comm: Any = None, world: "Ranks | None" = None) -> None:
        if comm is not None and not hasattr(comm, "allgather"):
            raise ModelError(f"comm is {comm!r:.80}; give a communicator such as MPI.COMM_WORLD")
        self.comm, self._parent = comm, world
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.on_node, self.threads, self.is_crowded = 1, 1, False
        self.traffic: Counter[str] = world.traffic if world else Counter()
        self._grid: tuple[Ranks, Ranks] | None = None
        self._failure: BaseException | None = None
        self._interrupt: BaseException | None = None
        self._sending: list[Any] = []
        self._receiving: list[Any] = []

    @property
    def _world(self) -> "Ranks":
        return self._parent or self

    @property
    def slabs(self) -> "Ranks":
        """The ranks over which the states are split."""
        return self._grid[0] if self._grid else ALONE

    @property
    def shifts(self) -> "Ranks":
        """The ranks over which a batch of shifted systems is spread."""
        return self._grid[1] if self._grid else self

    def __enter__(self) -> "Ranks":
        self._sharing = resources.SHARING.get()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        resources.SHARING.set(self._sharing)
        error, self._interrupt = error or self._interrupt, None
        try:
            if error is None:
                self.meet("end")
            else:
                self._tell(error)
        finally:
            for group in self._grid or ():
                group.comm.Free()
            self._grid = None
        if kind is None and (error := error or self._interrupt):
            raise error

    def _tell(self, error: BaseException) -> None:
        """Have the other ranks raise this rank's `error` too, unless they know of it."""
        told, error.__dict__[_TOLD] = _TOLD in error.__dict__, True
        if self.size > 1 and self._failure is None and not told:
            known = next((known for known in _KINDS if isinstance(error, known)), RuntimeError)
            text = f"rank {self.rank}: {error if known is not RuntimeError else repr(error)}"
            self._settle(SystemExit(error.code) if isinstance(error, SystemExit) else known(text))

    def divide(self, slabs: int) -> None:
        """Arrange the ranks in a grid, with each vector in so many `slabs`."""
        self.meet("divide")
        # Neighbouring ranks are likely to share a node, and halos are the more frequent messages.
        group, slab = divmod(self.rank, slabs)
        self._grid = Ranks(self.comm.Split(group), self), Ranks(self.comm.Split(slab), self)
        self.agree_on_memory()

    def agree_on_memory(self) -> None:
        """Have all ranks go by the least memory that any has now, so that they choose alike."""
        if self._grid:
            least = min(self.gather("memory", resources.measured_memory()))
            resources.SHARING.set(resources.SHARING.get()._replace(agreed=least))

    def meet(self, step: str, values: Any = ()) -> np.ndarray:
        """Wait until all ranks are at this `step`, and return the sums of their few `values`."""
        if self.size == 1:
            return np.asarray(values, float)
        self._world._raise_any()
        mark, note = zlib.crc32(step.encode()) % _HASHES, np.zeros(_VALUES + _MOST_VALUES)
        note[_HASH], note[_SQUARE], note[_VALUES : _VALUES + len(values)] = mark, mark**2, values
        self._world._wait(self._post(note).Test)
        if note[_FLAG]:
            self._world._fail(self)
        if (note[_HASH], note[_SQUARE]) != (self.size * mark, self.size * mark**2):
            raise ModelError("the ranks went different ways; make the same call on each")
        return note[_VALUES : _VALUES + len(values)]

    def gather(self, step: str, value: Any) -> list[Any]:
        """Return the `value` of each rank, all of which must be at the same `step`."""
        self.meet(step)
        return [value] if self.size == 1 else self.comm.allgather(value)

    def from_first(self, step: str, value: Any) -> Any:
        """Return the first rank's `value`, however large it is."""
        from mpi4py.util import pkl5

        self.meet(step)
        found = pkl5.Intracomm(self.comm).bcast(value)
        return found if self.rank else value

    def add(self, array: np.ndarray) -> np.ndarray:
        """Add up a contiguous `array` over the ranks, in place."""
        flat = array.reshape(-1)
        if self.size > 1 and len(flat) <= _MOST_VALUES:
            flat[:] = self.meet(f"add {len(flat)}", flat)
        elif self.size > 1:
            from mpi4py import MPI

            self.meet(f"add {len(flat)}")
            for piece in _pieces(flat):
                self.comm.Allreduce(MPI.IN_PLACE, piece)
            self.traffic.update(collectives=1, bytes=flat.nbytes)
        return array

    def norms(self, array: np.ndarray) -> np.ndarray:
        """Return the L1 norm of each row of the sum of `array` over the ranks."""
        self.meet(f"norms {array.shape}")
        norms = np.zeros(len(array))
        for number, row in enumerate(array):
            for piece in _pieces(row):
                counts = np.diff(np.arange(self.size + 1) * len(piece) // self.size)
                part = np.empty(counts[self.rank], array.dtype)
                self.comm.Reduce_scatter(piece, part, counts)
                norms[number] += np.abs(part, out=part).sum()
        self.traffic.update(collectives=len(array), bytes=array.nbytes)
        return self.add(norms)

    def concatenate(self, own: Any, whole: Any, counts: np.ndarray) -> None:
        """Write each rank's `own` buffer, of which `counts` has the lengths, to `whole`."""
        self.meet("concatenate")
        self.comm.Allgatherv(own, (whole, counts))
        self.traffic.update(collectives=1, bytes=own.nbytes)

    def start(self, sends: Messages, receives: Messages) -> None:
        """Begin an exchange of messages, whose buffers must be left alone until `finish`."""
        self._world._raise_any()
        self._receiving = [self.comm.Irecv(buffer, rank, _DATA) for rank, buffer in receives]
        self._sending = [self.comm.Isend(buffer, rank, _DATA) for rank, buffer in sends]
        self.traffic["messages"] += len(sends)
        self.traffic["bytes"] += sum(buffer.nbytes for _, buffer in sends)

    def finish(self) -> None:
        """Wait until the exchange is over."""
        requests, polls = self._receiving + self._sending, 0
        while requests and not requests[0].Testall(requests):
            if (polls := polls + 1) % _POLLS_PER_PROBE == 0 and self.comm.Iprobe(tag=_ALARM):
                self._world._fail(None)
            _give_way()
        self._sending, self._receiving = [], []

    def share_of_node(self, device: str) -> tuple[int | None, int]:
        """Return this rank's threads, given those that share its CPUs, and its rank on the node.

        It also notes who shares the node's memory, and that of the `device` which this rank wants.
        """
        if self.size == 1:
            if workers := int(os.environ.get(LOCAL_SIZE, 0)):
                rivals = tuple((device, worker) for worker in range(workers))
                resources.SHARING.set(resources.SHARING.get()._replace(rivals=rivals))
            return None, int(os.environ.get(LOCAL_RANK, 0))
        host, cpus, gpus = socket.gethostname(), resources.allowed_cpus(), resources.allowed_gpus()
        places = self.gather("node", (host, cpus, gpus, device))
        local = [rank for rank, (name, *_) in enumerate(places) if name == host]
        rivals = tuple((places[r][3], k) for k, r in enumerate(local) if places[r][2] == gpus)
        self.on_node, sharers = len(local), sum(bool(cpus & places[r][1]) for r in local)
        self.is_crowded = bool(self.meet("crowded", [sharers > resources.cpu_count()])[0])
        resources.SHARING.set(resources.Sharing(self.on_node, rivals=rivals))
        self.threads = resources.thread_count(sharers)
        return self.threads, local.index(self.rank)

    def _post(self, note: np.ndarray) -> Any:
        from mpi4py import MPI

        self.traffic["collectives"] += 1
        return self.comm.Iallreduce(MPI.IN_PLACE, note)

    def _wait(self, is_over: Callable[[], bool]) -> None:
        """Poll. A meeting cannot be left, so what a signal raises is kept for the next step."""
        drowsy = time.monotonic() + _PATIENT_SECONDS
        while True:
            try:
                while not is_over():
                    time.sleep(_NAP_SECONDS) if time.monotonic() > drowsy else _give_way()
                return
            except (KeyboardInterrupt, SystemExit) as interrupt:
                self._interrupt = interrupt

    def _raise_any(self) -> None:
        if error := self._failure or self._interrupt:
            self._interrupt = None
            raise error

    def _fail(self, told_by: "Ranks | None") -> NoReturn:
        """Raise the error of which the meeting of a group, or else an alarm, has told."""
        self._failure = self._settle(None, told_by, warn=told_by is self.shifts is not self)
        self._failure.__dict__[_TOLD] = True
        raise self._failure

    def _settle(
        self, error: BaseException | None, met: "Ranks | None" = None, warn: bool = True
    ) -> BaseException:
        """Tell each group but the one that has just `met`, and return the first rank's error."""
        groups = [g for g in (self, *(self._grid or ())) if g.size > 1 and g is not met]
        notes = np.ones((len(groups), _VALUES + _MOST_VALUES))
        meetings = [group._post(note) for group, note in zip(groups, notes, strict=True)]
        slabs = self.slabs
        others = [rank for rank in range(slabs.size) if warn and rank != slabs.rank]
        alarms = [slabs.comm.Isend(b"", rank, _ALARM) for rank in others]
        self._wait(lambda: all(meeting.Test() for meeting in meetings))
        errors = self.comm.allgather(error)
        if slabs.size > 1:
            slabs._drain(alarms)
        return next(error for error in errors if error is not None)

    def _drain(self, alarms: list[Any]) -> None:
        """Take in and drop every message that is under way, so that MPI can end cleanly."""
        from mpi4py import MPI

        for request in filter(None, self._receiving):
            request.Cancel()
        requests, status, barrier = [*self._receiving, *self._sending, *alarms], MPI.Status(), None
        while barrier is None or not barrier.Test():
            while self.comm.Iprobe(status=status):
                self.comm.Recv(bytearray(status.Get_count()), status.source, status.tag)
            if barrier is None and MPI.Request.Testall(requests):
                barrier = self.comm.Ibarrier()
            _give_way()


#: This process on its own.
ALONE = Ranks()


def _pieces(vector: np.ndarray) -> list[np.ndarray]:
    """Cut `vector` into views that each fit in one message."""
    return np.split(vector, range(_LONGEST_MESSAGE, len(vector), _LONGEST_MESSAGE))
