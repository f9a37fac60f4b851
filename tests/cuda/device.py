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
# These take indices from the host, or copy, and so may be given tensors of both devices.
MIXING = (aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_, aten.copy_, aten._to_copy)
# The host has to read the values to know the result of these, or its shape.
READING = (
    aten._local_scalar_dense,
    aten.equal,
    aten.nonzero,
    aten.masked_select,
    aten._unique2,
    aten.bincount,
)


class Remote(torch.Tensor):
    """A tensor of the stand-in device, whose values are in the CPU tensor `host`."""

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
"""How often the host waited for the device, by the line of the package that made it wait."""


def calling_line():
    """The innermost line of the package that is running, as `file:number`."""
    for frame, _ in traceback.walk_stack(None):
        if "/tomoflow/" in frame.f_code.co_filename:
            return f"{frame.f_code.co_filename}:{frame.f_lineno}"
    return "outside"


def is_on_host(value):
    return isinstance(value, torch.Tensor) and not isinstance(value, Remote)


def dispatch(operation, arguments, keywords):
    """Runs an operation on the host's values, but raises and counts a wait wherever a GPU would."""
    tensors = [leaf for leaf in tree_leaves((arguments, keywords)) if isinstance(leaf, torch.Tensor)]
    has_remote_input = any(isinstance(tensor, Remote) for tensor in tensors)
    target = keywords.get("device")
    has_remote_output = has_remote_input if target is None else torch.device(target).type == NAME
    if not has_remote_input and not has_remote_output:
        return operation(*arguments, **keywords)

    kind = operation.overloadpacket
    host_arrays = [tensor for tensor in tensors if is_on_host(tensor) and tensor.ndim]  # Scalars may mix.
    writes_to_host = operation._schema.is_mutable and is_on_host(arguments[0])
    indexes = "index" in kind.__name__
    mixes_devices = (
        (host_arrays and kind not in MIXING)
        or (indexes and not isinstance(arguments[0], Remote))
        or (writes_to_host and kind is not aten.copy_)
    )
    if has_remote_input and mixes_devices:
        raise RuntimeError(f"{operation} expected all tensors to be on the same device")
    if "index_put" in kind.__name__ and not isinstance(arguments[2], Remote) and arguments[2].ndim:
        raise RuntimeError(f"{operation} expected its values to be on the same device")

    indexes_by_mask = indexes and any(tensor.dtype == torch.bool for tensor in tensors[1:])
    non_blocking = keywords.get("non_blocking") or (kind is aten.copy_ and any(arguments[2:]))
    uploads = kind in MIXING and any(tensor.numel() for tensor in host_arrays)
    downloads = has_remote_input and not has_remote_output
    if kind in READING or indexes_by_mask or (uploads and not non_blocking) or downloads:
        waits[calling_line()] += 1

    host_arguments, host_keywords = tree_map(
        lambda x: x.host if isinstance(x, Remote) else x, (arguments, keywords)
    )
    if target is not None:
        host_keywords = host_keywords | {"device": torch.device("cpu")}
    found = operation(*host_arguments, **host_keywords)
    if writes_to_host or not has_remote_output:
        return found
    found = tree_map(lambda x: Remote(x) if isinstance(x, torch.Tensor) else x, found)
    if has_remote_input:
        return return_and_correct_aliasing(operation, arguments, keywords, found)
    return found


class OnHost(Runner):
    """The CPU's kernels in the device's place, for speed."""

    def __init__(self, runner):
        self.kernel = runner.kernel
        for name in ("apply", "transpose", "push", "pull"):
            setattr(self, name, self._through(getattr(runner, name)))

    @staticmethod
    def _through(operation):
        """Makes an operation on the CPU's tensors take and return the device's."""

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
    """Registers the device with torch, and the operations that create a tensor on it.

    The other operations are given a `Remote`, and reach `dispatch` through that class.
    """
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
    """Yields the stand-in device, with the CPU's kernels serving it and `waits` cleared."""
    _register()
    real = backends._fastest

    def fastest(kernel, like, lanes):
        runner = real(kernel, torch.zeros((), dtype=like.dtype), lanes)
        return runner if like.is_cpu else OnHost(runner)

    with mock.patch.object(backends, "_fastest", fastest):
        waits.clear()
        yield torch.device(NAME, 0)
