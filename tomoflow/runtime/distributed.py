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
    """Joins the other processes that `torchrun` started, if any, and yields this one's device.

    A plain 'cuda' becomes the GPU of the process's local rank. GPUs talk through NCCL, and CPUs through gloo.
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
    """How many processes there are."""
    return dist.get_world_size() if _started() else 1


def rank() -> int:
    """This one's number, from 0. The first alone writes files."""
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
    """One number for all processes, of which none goes on before all have come."""
    return number if size() == 1 else float(reduced(torch.tensor(number, dtype=torch.float64), operation))


def in_turn(values: Tensor) -> Iterator[Tensor]:
    """In the first process, each one's `values` on the CPU; in the others, nothing. Lengths may differ."""
    values, lengths = values.detach().cpu().contiguous(), torch.zeros(size(), dtype=torch.int64)
    lengths[rank()] = len(values)
    lengths, carrier = reduced(lengths), _carrier(values)
    if rank():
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
    if not _started() or f"{values.device.type}:" in (backends := dist.get_backend_config()):
        return values.device
    return torch.device("cpu" if "cpu:" in backends else "cuda")


@contextmanager
def _talking() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise ConnectionError(
            f"process {rank()} lost touch with the others; see why one of them ended, and resume ({error})"
        ) from error
