"""Compiling, caching, checking and launching. `--cuda` runs the kernels through the other suites."""

import ctypes
from types import SimpleNamespace

import pytest
import torch

from experiments.registers import ARCHITECTURES, usage
from tests.cuda import emulation
from tests.cuda.device import elsewhere, waits
from tests.support import GEOMETRIES, random_motion
from tomoflow import Projector, Warp, backends, methods
from tomoflow.backends import cuda
from tomoflow.backends.cuda import arguments, nvrtc
from tomoflow.backends.cuda.programs import PROGRAMS, Program
from tomoflow.backends.kernels import Sample
from tomoflow.backends.reference import Runner
from tomoflow.data.scan import Scan
from tomoflow.metrics import relative_error

pytestmark = pytest.mark.cuda
SMALL = Program("Backprojector", torch.float32, 2)
FAN = GEOMETRIES["fan"]


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TOMOFLOW_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def use(gpu, monkeypatch):
    monkeypatch.setattr(backends, "_fastest", lambda kernel, like, _: gpu.runner(kernel, like.dtype))


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_every_kernel_compiles_and_none_in_float32_spills(architecture, monkeypatch):
    plain = nvrtc.OPTIONS
    hasty = ("--Ofast-compile=max",) * (nvrtc.Nvrtc().name >= "NVRTC 13")  # Where registers are not judged.
    for program in PROGRAMS:
        monkeypatch.setattr(nvrtc, "OPTIONS", plain + hasty * (program.dtype == torch.float64))
        found = usage(program, architecture)
        assert sorted(found) == sorted(program.entries)
        if program.dtype == torch.float32:
            assert not {entry: used for entry, used in found.items() if used.spilled or used.stack}, program


def test_a_gpu_newer_than_the_compiler_gets_ptx():
    assert b".entry still_apply" in SMALL.image(nvrtc.Nvrtc(), 990)
    with pytest.raises(RuntimeError, match="too new for sm_20"):
        SMALL.image(nvrtc.Nvrtc(), 20)


def test_the_compiler_refuses_arguments_that_are_packed_otherwise(monkeypatch):
    fields = list(SMALL.struct._fields_)
    fields[2:4] = fields[3], fields[2]
    monkeypatch.setattr(arguments, "struct", lambda *_: arguments._struct(**dict(fields)))
    with pytest.raises(RuntimeError, match="static assertion failed"):
        SMALL.image(nvrtc.Nvrtc(), 86)


def test_the_cache_is_used_unless_it_is_damaged_or_cannot_be_written(cache, monkeypatch):
    compiler = nvrtc.Nvrtc()
    compiled = []
    real = compiler.compile
    monkeypatch.setattr(compiler, "compile", lambda *given: compiled.append(given[2]) or real(*given))
    image = SMALL.image(compiler, 86)
    assert image.startswith(b"\x7fELF")
    assert SMALL.image(compiler, 86) == image
    (path,) = cache.iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert SMALL.image(compiler, 86) == image != SMALL.image(compiler, 90)
    monkeypatch.setenv("TOMOFLOW_CACHE", str(path / "within a file"))
    assert SMALL.image(compiler, 86) == image
    assert compiled == [86, 86, 90, 86]


def missing():
    raise OSError("libnvrtc was not found")


@pytest.mark.parametrize(
    ("compiler", "cause"),
    [
        (missing, "libnvrtc was not found"),
        (lambda: emulation.HostCompiler(("distance < left", "distance <= left")), "its transpose differs"),
        (lambda: emulation.HostCompiler((">= items)", ">= items || point >= count)")), "diverged"),
    ],
)
def test_a_program_that_fails_gives_one_warning_and_the_reference(compiler, cause, monkeypatch):
    W = Warp(FAN.grid, interpolation="cubic")
    image = torch.rand(FAN.grid.shape)
    expected = W.T(image, u := torch.randn(2, *image.shape))
    use(emulation.emulated(compiler=compiler), monkeypatch)
    with pytest.warns(UserWarning, match=f"sampler in 2D and float32 cannot be used.*{cause}") as caught:
        found = [W.T(image, u) for _ in range(2)]
    assert len(caught) == 1
    assert relative_error(found[1], expected) < 1e-5


def test_sums_repeat_bit_for_bit_on_request(monkeypatch):
    A = Projector(FAN, random_motion(FAN.grid, "mesh"))
    y = torch.randn(FAN.projection_shape)
    W = Warp(FAN.grid, interpolation="cubic")
    u = 3 * torch.randn(2, *FAN.grid.shape)
    use(emulation.emulated(), monkeypatch)

    def sums():
        image = A.T(y)
        return (
            image,
            torch.autograd.grad(A(torch.ones_like(image)).sin().sum(), A.motion.coefficients)[0],
            W.T(u[0], u),
        )

    assert not any(map(torch.equal, sums(), plain := sums()))
    torch.use_deterministic_algorithms(True)
    try:
        assert all(map(torch.equal, sums(), ordered := sums()))
    finally:
        torch.use_deterministic_algorithms(False)
    assert max(map(relative_error, plain, ordered)) < 1e-5


@pytest.mark.filterwarnings("ignore:the projections are truncated")
def test_a_launch_goes_to_the_current_stream_and_never_waits(monkeypatch):
    motion = random_motion(FAN.grid, "mesh+mass")
    image = torch.rand(2, *FAN.grid.shape, requires_grad=True)
    A = Projector(FAN, motion, frame_times=[0, 1])
    W = Warp(FAN.grid)

    def step(image):
        state = torch.get_rng_state()
        loss = A.T(A(W(image, motion.displacement(0.5)))).square().sum()
        assert torch.equal(state, torch.get_rng_state())
        return torch.autograd.grad(loss, (image, motion.coefficients))

    expected = step(image)
    scan = Scan(A(image).detach(), FAN)
    filtered = methods.fbp(scan, motion).image
    with elsewhere() as device, monkeypatch.context() as patch:
        use(emulation.emulated(device), patch)
        assert relative_error(methods.fbp(scan.to(device), motion).image.cpu(), filtered) < 1e-4
        image = image.to(device)
        motion = motion.to(device)
        step(image)
        waits.clear()
        found = step(image)
        assert not waits, dict(waits)
        assert (
            max(relative_error(ours.cpu(), right) for ours, right in zip(found, expected, strict=True)) < 1e-3
        )
    assert (
        ctypes.c_void_p.in_dll(ctypes.CDLL(emulation.driver_library()), "last_stream").value
        == emulation.STREAM
    )


def test_the_first_use_may_be_inside_a_transform(monkeypatch):
    W = Warp(FAN.grid)
    images = torch.rand(3, *FAN.grid.shape)
    u = torch.randn(2, *FAN.grid.shape)
    gradient = torch.vmap(torch.func.grad(lambda image: W(image, u).square().sum()))
    expected = gradient(images)
    use(emulation.emulated(), monkeypatch)
    assert relative_error(gradient(images), expected) < 1e-5


@pytest.mark.parametrize(
    ("hip", "is_cuda", "native"), [(None, True, True), ("7.0", True, False), (None, False, False)]
)
def test_only_nvidia_s_tensors_get_the_kernels(hip, is_cuda, native, monkeypatch):
    like = SimpleNamespace(is_cpu=False, is_cuda=is_cuda, device=torch.device("cpu"), dtype=torch.float32)
    monkeypatch.setattr(torch.version, "hip", hip)
    monkeypatch.setattr(cuda, "gpu", emulation.emulated)
    assert (type(backends.runner(Sample((3, 3), (9,), False), like)) is not Runner) == native
