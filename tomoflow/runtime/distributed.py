"""The processes of one job, such as `torchrun` starts. Without any, there is one, and nothing is sent."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
import torch.distributed as dist
from torch import Tensor

from tomoflow.runtime import checks

__all__ = ["joined", "rank", "size"]

# Gloo's threads can outlive their group. One that frees its last tensor while Python shuts down aborts the
# process, so they get this long to do it before.
PARTING_SECONDS = 0.2

_is_alone: ContextVar[bool] = ContextVar("alone", default=False)


@contextmanager
def joined(device: str | torch.device = "cpu") -> Iterator[torch.device]:
    """Joins the other processes that `torchrun` started, if there are any, for the length of a block.

    GPUs talk through NCCL, and CPUs through gloo.

    Args:
        device: Where to compute. In a job that this call starts, a plain 'cuda' becomes the GPU of the
            process's local rank.

    Yields:
        This process's device.

    Raises:
        ValueError: If this machine cannot use the device.
    """
    starting = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not _started()
    if starting and str(device) == "cuda":
        device = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    device = checks.device(device)
    if device.type == "cuda" and device.index is not None:
        torch.cuda.set_device(device)
    if starting:
        dist.init_process_group("cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo")
    yield device
    if starting:  # Not after an error: the others may be waiting, and must see this process end.
        dist.destroy_process_group()
        time.sleep(PARTING_SECONDS)


def size() -> int:
    """The number of processes in the job, or 1 outside a job."""
    return dist.get_world_size() if _started() and not _is_alone.get() else 1


def rank() -> int:
    """This process's number, from 0. Only the first process writes files."""
    return dist.get_rank() if _started() and not _is_alone.get() else 0


@contextmanager
def alone() -> Iterator[None]:
    """Lets this process work as if there were no job: in the block, `size` is 1 and `rank` is 0."""
    token = _is_alone.set(True)
    try:
        yield
    finally:
        _is_alone.reset(token)


def reduced(values: Tensor, operation: str = "sum") -> Tensor:
    """The 'sum', 'max' or 'min' of each entry over the processes, to the same bits in all of them."""
    if size() == 1:
        return values
    combined = values.detach().to(_carrier(values), memory_format=torch.contiguous_format, copy=True)
    with talking():
        dist.all_reduce(combined, getattr(dist.ReduceOp, operation.upper()))
    return combined.to(values.device)


def agreed(number: float, operation: str = "max") -> float:
    """The 'max', 'min' or 'sum' of a number over the processes. None goes on before all have called it."""
    if size() == 1:
        return number
    return float(reduced(torch.tensor(number, dtype=torch.float64), operation))


def in_turn(values: Tensor) -> Iterator[Tensor]:
    """Sends each process's `values` to the first, which yields them on the CPU in the order of rank.

    The others yield nothing, but must iterate too. The length of the first axis may differ among them.
    """
    values = values.detach().cpu().contiguous()
    lengths = torch.zeros(size(), dtype=torch.int64)
    lengths[rank()] = len(values)
    lengths = reduced(lengths)
    if rank() > 0:
        send(values, 0)
        return
    yield values
    for source, length in enumerate(lengths[1:].tolist(), start=1):
        yield received((length, *values.shape[1:]), values, source)


def send(values: Tensor, target: int) -> None:
    """Sends values to the process `target`, which must call `received`."""
    if values.numel():
        with talking():
            dist.send(values.to(_carrier(values)).contiguous(), target)


def received(shape: Sequence[int], like: Tensor, source: int) -> Tensor:
    """What the process `source` sends. It has the dtype of `like`, and is put on its device."""
    values = like.new_empty(shape, device=_carrier(like))
    if values.numel():
        with talking():
            dist.recv(values, source)
    return values.to(like.device)


def broadcast(values: Tensor, source: int) -> None:
    """Overwrites contiguous `values` in every process with those of the process `source`."""
    if values.numel():
        with _carried(values) as carried:
            dist.broadcast(carried, source)


def add_up(values: Tensor, target: int) -> None:
    """Overwrites contiguous `values` in the process `target` with the sum of all. The others' are spoilt."""
    with _carried(values) as carried:
        dist.reduce(carried, target)


@contextmanager
def _carried(values: Tensor) -> Iterator[Tensor]:
    """The values on a device from which the job can send, for an exchange that changes them in place."""
    carried = values.to(_carrier(values))
    with talking():
        yield carried
    if carried is not values:
        values.copy_(carried)


def _started() -> bool:
    return dist.is_available() and dist.is_initialized()


def _carrier(values: Tensor) -> torch.device:
    """A device from which the job can send: a group of NCCL alone has none for the CPU."""
    if not _started():
        return values.device
    backends = dist.get_backend_config()  # Such as 'cpu:gloo,cuda:nccl'.
    if f"{values.device.type}:" in backends:
        return values.device
    return torch.device("cpu" if "cpu:" in backends else "cuda")


@contextmanager
def talking() -> Iterator[None]:
    """Turns a failed exchange into a ConnectionError that says what to do."""
    try:
        yield
    except RuntimeError as error:
        raise ConnectionError(
            f"process {rank()} lost touch with the others; see why one of them ended, and resume ({error})"
        ) from error
