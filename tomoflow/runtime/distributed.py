"""The processes of one job, such as `torchrun` starts. Without any, there is one, and nothing is sent."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist
from torch import Tensor

from tomoflow.runtime import checks

__all__ = ["joined", "rank", "size"]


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


def size() -> int:
    """The number of processes in the job, or 1 outside a job."""
    return dist.get_world_size() if _started() else 1


def rank() -> int:
    """This process's number, from 0. Only the first process writes files."""
    return dist.get_rank() if _started() else 0


def reduced(values: Tensor, operation: str = "sum") -> Tensor:
    """The 'sum', 'max' or 'min' of each entry over the processes, to the same bits in all of them."""
    if size() == 1:
        return values
    combined = values.detach().to(_carrier(values), memory_format=torch.contiguous_format, copy=True)
    with _talking():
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
    carrier = _carrier(values)
    if rank() > 0:
        with _talking():
            if len(values):
                dist.send(values.to(carrier), 0)
        return
    yield values
    for source, length in enumerate(lengths[1:].tolist(), start=1):
        received = values.new_empty(length, *values.shape[1:], device=carrier)
        with _talking():
            if length:
                dist.recv(received, source)
        yield received.cpu()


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
def _talking() -> Iterator[None]:
    """Turns a failed exchange into a ConnectionError that says what to do."""
    try:
        yield
    except RuntimeError as error:
        raise ConnectionError(
            f"process {rank()} lost touch with the others; see why one of them ended, and resume ({error})"
        ) from error
