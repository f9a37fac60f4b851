"""A device that is not the CPU, for machines that have no other.

Its tensors keep their values on the host. Like a GPU's, they refuse to meet tensors of the CPU or to become
NumPy arrays, and it counts each time that the host would have to wait for it.
"""

import traceback
from collections import Counter
from contextlib import contextmanager
from functools import cache
from unittest import mock

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

from tomoflow import backends
from tomoflow.backends.reference import Runner

NAME = "elsewhere"
aten = torch.ops.aten
# These take indices from the host, or copy.
MIXING = (aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_, aten.copy_, aten._to_copy)
READING = (
    aten._local_scalar_dense,
    aten.equal,
    aten.nonzero,
    aten.masked_select,
    aten._unique2,
    aten.bincount,
)


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, host.shape, device=f"{NAME}:0", **layout)
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, _types, arguments=(), keywords=None):
        return dispatch(operation, arguments, keywords or {})

    def data_ptr(self):
        return self.host.data_ptr()

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {NAME} device type tensor to numpy")
        return self.detach().cpu().numpy(force=True)

    def __repr__(self):
        return f"Remote({self.host})"

    def __format__(self, form):
        return format(self.item(), form) if not self.ndim else repr(self)


waits = Counter()
"""By the line of the package that waited."""


def dispatch(operation, arguments, keywords):
    tensors = [leaf for leaf in tree_leaves((arguments, keywords)) if isinstance(leaf, torch.Tensor)]
    remote = any(isinstance(tensor, Remote) for tensor in tensors)
    target = keywords.get("device")
    stays = remote if target is None else torch.device(target).type == NAME
    if not remote and not stays:
        return operation(*arguments, **keywords)
    kind = operation.overloadpacket
    strays = [t for t in tensors if not isinstance(t, Remote) and t.ndim]
    into_host = operation._schema.is_mutable and isinstance(arguments[0], torch.Tensor)
    into_host = into_host and not isinstance(arguments[0], Remote)
    indexes_host = "index" in kind.__name__ and not isinstance(arguments[0], Remote)
    if remote and ((strays and kind not in MIXING) or indexes_host or (into_host and kind is not aten.copy_)):
        raise RuntimeError(f"{operation} expected all tensors to be on the same device")
    if "index_put" in kind.__name__ and not isinstance(arguments[2], Remote) and arguments[2].ndim:
        raise RuntimeError(f"{operation} expected its values to be on the same device")
    masked = "index" in kind.__name__ and any(tensor.dtype == torch.bool for tensor in tensors[1:])
    queued = keywords.get("non_blocking") or (kind is aten.copy_ and any(arguments[2:]))
    uploads = kind in MIXING and any(tensor.numel() for tensor in strays) and not queued
    if kind in READING or masked or uploads or (remote and not stays):
        frames = [
            frame for frame, _ in traceback.walk_stack(None) if "/tomoflow/" in frame.f_code.co_filename
        ]
        waits[f"{frames[0].f_code.co_filename}:{frames[0].f_lineno}" if frames else "outside"] += 1

    hosts, settings = tree_map(lambda x: x.host if isinstance(x, Remote) else x, (arguments, keywords))
    found = operation(*hosts, **settings | ({} if target is None else {"device": torch.device("cpu")}))
    if into_host or not stays:
        return found
    found = tree_map(lambda x: Remote(x) if isinstance(x, torch.Tensor) else x, found)
    return return_and_correct_aliasing(operation, arguments, keywords, found) if remote else found


class OnHost(Runner):
    """The CPU's kernels in the device's place, for speed."""

    def __init__(self, runner):
        self.kernel = runner.kernel
        for name in ("apply", "transpose", "push", "pull"):
            setattr(self, name, self._through(getattr(runner, name)))

    @staticmethod
    def _through(operation):
        def run(*tensors):
            assert all(isinstance(tensor, Remote) for tensor in tensors), (
                "a kernel was given a tensor of the CPU"
            )
            return tree_map(Remote, operation(*(tensor.host for tensor in tensors)))

        return run


class Backend(_DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16]


@cache
def _register():
    """Operations that are given a tensor of the device go to its class; these others make one."""
    _setup_privateuseone_for_python_backend(NAME, Backend())
    library = torch.library.Library("aten", "IMPL")
    for name in (
        "empty.memory_format",
        "empty_strided",
        "arange",
        "arange.start",
        "arange.start_step",
        "eye",
        "eye.m",
        "linspace",
        "fft_rfftfreq",
    ):
        packet, _, overload = name.partition(".")
        operation = getattr(getattr(aten, packet), overload or "default")
        library.impl(
            name, lambda *given, op=operation, **settings: dispatch(op, given, settings), "PrivateUse1"
        )
    library.impl(
        "_copy_from",
        lambda source, to, *rest: dispatch(aten.copy_.default, (to, source, *rest), {}),
        "PrivateUse1",
    )
    return library


@contextmanager
def elsewhere():
    """Yields the device."""
    _register()
    real = backends._fastest

    def fastest(kernel, like, lanes):
        runner = real(kernel, torch.zeros((), dtype=like.dtype), lanes)
        return runner if like.is_cpu else OnHost(runner)

    with mock.patch.object(backends, "_fastest", fastest):
        waits.clear()
        yield torch.device(NAME, 0)
