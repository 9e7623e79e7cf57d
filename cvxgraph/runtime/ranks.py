"""The processes that solve one problem together. Only ``broadcast`` pickles what it sends."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from cvxgraph._typing import Floats

_PLAIN_ERRORS = (ValueError, TypeError, MemoryError, KeyboardInterrupt)


class Communicator:
    """That of one process, for which every collective step is trivial.

    ``errors`` lists further exception types that keep their type on the other ranks.
    """

    rank, size = 0, 1

    def __init__(self, errors: Sequence[type[BaseException]] = ()) -> None:
        self._errors = (*errors, *_PLAIN_ERRORS, RuntimeError)

    def total(self, values: Any) -> Floats:
        """Return the sum over all ranks of an array of one shape."""
        return np.asarray(values, dtype=float)

    def exchange(self, outgoing: Mapping[int, Floats], incoming: Mapping[int, Floats]) -> None:
        """Send an array to each neighbouring rank, and fill one from each."""

    def broadcast(self, value: Any) -> Any:
        """Return the value of rank 0, which must pickle."""
        return value

    def broadcast_first(self, text: str | None) -> tuple[int, str] | None:
        """Return the lowest rank that has something to say, and what it says."""
        if not self.total([text is not None])[0]:
            return None
        data = np.frombuffer((text or "").encode(errors="replace"), dtype=np.uint8)
        lengths = self.each(0 if text is None else data.size + 1)
        speaker = int(np.flatnonzero(lengths)[0])
        heard = self.total(data if self.rank == speaker else np.zeros(int(lengths[speaker]) - 1))
        return speaker, heard.astype(np.uint8).tobytes().decode()

    def check_same(self, what: str, value: Any) -> None:
        """Raise on every rank unless ``value`` prints alike on all of them."""
        if self.size > 1:
            marks = self.each(zlib.crc32(repr(value).encode()))
            for rank in np.flatnonzero(marks != marks[0])[:1]:
                raise ValueError(f"ranks 0 and {rank} differ in {what}, which must be the same")

    def check_close(self, what: str, values: Floats) -> None:
        """Like ``check_same``, for numbers that two machines may round differently."""
        first = self.total(values * (self.rank == 0))
        for rank in np.flatnonzero(self.each(not np.allclose(values, first, 1e-9, 0)))[:1]:
            raise ValueError(f"ranks 0 and {rank} differ in {what}, which must be the same")

    def raise_together(self, error: BaseException | None) -> None:
        """Raise on every rank if any of them has an error. That rank raises its own."""
        text = None
        if error is not None:
            fits = [isinstance(error, kind) for kind in self._errors[:-1]]
            text = f"{[*fits, True].index(True)} {type(error).__name__}: {error}"
        heard = self.broadcast_first(text)
        if error is not None:
            raise error
        if heard is not None:
            kind, _, message = heard[1].partition(" ")
            raise self._errors[int(kind)](f"rank {heard[0]} raised {message}")

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block that does not communicate, and leave no rank waiting if it fails."""
        try:
            yield
        except BaseException as error:
            self.raise_together(error)
        else:
            self.raise_together(None)

    def all(self, holds: bool | np.bool_) -> bool:
        return not self.total([not holds])[0]

    def each(self, number: float) -> Floats:
        """Return every rank's number."""
        return self.total(np.where(np.arange(self.size) == self.rank, number, 0))


class _MPICommunicator(Communicator):
    def __init__(self, comm: Any, errors: Sequence[type[BaseException]]) -> None:
        super().__init__(errors)
        self._comm, self.rank, self.size = comm, comm.Get_rank(), comm.Get_size()

    def total(self, values: Any) -> Floats:
        mine = np.ascontiguousarray(values, dtype=float)
        result = np.empty_like(mine)
        self._comm.Allreduce(mine, result)
        return result

    def broadcast(self, value: Any) -> Any:
        heard = self._comm.bcast(value)
        return heard if self.rank else value

    def exchange(self, outgoing: Mapping[int, Floats], incoming: Mapping[int, Floats]) -> None:
        requests = [self._comm.Irecv(array, rank) for rank, array in incoming.items()]
        requests += [self._comm.Isend(array, rank) for rank, array in outgoing.items()]
        for request in requests:
            request.Wait()


@contextmanager
def communicator_of(
    comm: Any, errors: Sequence[type[BaseException]] = ()
) -> Iterator[Communicator]:
    """Wrap an mpi4py communicator, or for None, this process alone."""
    if comm is None:
        yield Communicator(errors)
        return
    if not all(hasattr(comm, name) for name in ("Dup", "Allreduce", "Isend")):
        raise TypeError(
            f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not "
            f"{type(comm).__name__}. Install 'cvxgraph[mpi]' beside the machine's own MPI, or "
            "'cvxgraph[mpi-bundled]' if it has none"
        )
    private = comm.Dup()  # so that the user's own messages cannot be mistaken for ours
    try:
        yield _MPICommunicator(private, errors)
    finally:
        private.Free()
