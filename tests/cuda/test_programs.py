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


def run_kernels_on(gpu, monkeypatch):
    monkeypatch.setattr(backends, "_fastest", lambda kernel, like, _: gpu.runner(kernel, like.dtype))


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_every_kernel_compiles_and_none_in_float32_spills(architecture, monkeypatch):
    plain_options = nvrtc.OPTIONS
    can_compile_fast = nvrtc.Nvrtc().name >= "NVRTC 13"
    for program in PROGRAMS:
        options = plain_options
        if can_compile_fast and program.dtype == torch.float64:  # Its use of registers is not checked.
            options = (*plain_options, "--Ofast-compile=max")
        monkeypatch.setattr(nvrtc, "OPTIONS", options)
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
    fields[2], fields[3] = fields[3], fields[2]
    monkeypatch.setattr(arguments, "struct", lambda *_: arguments._struct(**dict(fields)))
    with pytest.raises(RuntimeError, match="static assertion failed"):
        SMALL.image(nvrtc.Nvrtc(), 86)


def test_the_cache_is_used_unless_it_is_damaged_or_cannot_be_written(cache, monkeypatch):
    compiler = nvrtc.Nvrtc()
    compiled = []
    real_compile = compiler.compile

    def recording_compile(source, headers, architecture):
        compiled.append(architecture)
        return real_compile(source, headers, architecture)

    monkeypatch.setattr(compiler, "compile", recording_compile)
    image = SMALL.image(compiler, 86)
    assert image.startswith(b"\x7fELF")
    assert SMALL.image(compiler, 86) == image
    (path,) = cache.iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert SMALL.image(compiler, 86) == image != SMALL.image(compiler, 90)
    monkeypatch.setenv("TOMOFLOW_CACHE", str(path / "within a file"))
    assert SMALL.image(compiler, 86) == image
    assert compiled == [86, 86, 90, 86]


def missing_compiler():
    raise OSError("libnvrtc was not found")


@pytest.mark.parametrize(
    ("compiler", "cause"),
    [
        (missing_compiler, "libnvrtc was not found"),
        (lambda: emulation.HostCompiler(("distance < left", "distance <= left")), "its transpose differs"),
        (lambda: emulation.HostCompiler((">= items)", ">= items || point >= count)")), "diverged"),
    ],
)
def test_a_program_that_fails_gives_one_warning_and_the_reference(compiler, cause, monkeypatch):
    W = Warp(FAN.grid, interpolation="cubic")
    image = torch.rand(FAN.grid.shape)
    u = torch.randn(2, *image.shape)
    expected = W.T(image, u)
    run_kernels_on(emulation.emulated(compiler=compiler), monkeypatch)
    with pytest.warns(UserWarning, match=f"sampler in 2D and float32 cannot be used.*{cause}") as caught:
        found = [W.T(image, u) for _ in range(2)]
    assert len(caught) == 1
    assert relative_error(found[1], expected) < 1e-5


def test_sums_repeat_bit_for_bit_on_request(monkeypatch):
    A = Projector(FAN, random_motion(FAN.grid, "mesh"))
    y = torch.randn(FAN.projection_shape)
    W = Warp(FAN.grid, interpolation="cubic")
    u = 3 * torch.randn(2, *FAN.grid.shape)
    run_kernels_on(emulation.emulated(), monkeypatch)

    def sums():
        image = A.T(y)
        loss = A(torch.ones_like(image)).sin().sum()
        (gradient,) = torch.autograd.grad(loss, A.motion.coefficients)
        return image, gradient, W.T(u[0], u)

    first = sums()
    plain = sums()
    assert not any(map(torch.equal, first, plain))
    torch.use_deterministic_algorithms(True)
    try:
        first = sums()
        ordered = sums()
        assert all(map(torch.equal, first, ordered))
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
        run_kernels_on(emulation.emulated(device), patch)
        assert relative_error(methods.fbp(scan.to(device), motion).image.cpu(), filtered) < 1e-4
        image = image.to(device)
        motion = motion.to(device)
        step(image)
        waits.clear()
        found = step(image)
        assert not waits, dict(waits)
        found_on_cpu = [gradient.cpu() for gradient in found]
        errors = [relative_error(*pair) for pair in zip(found_on_cpu, expected, strict=True)]
        assert max(errors) < 1e-3
    driver = ctypes.CDLL(emulation.driver_library())
    last_stream = ctypes.c_void_p.in_dll(driver, "last_stream")
    assert last_stream.value == emulation.STREAM


def test_the_first_use_may_be_inside_a_transform(monkeypatch):
    W = Warp(FAN.grid)
    images = torch.rand(3, *FAN.grid.shape)
    u = torch.randn(2, *FAN.grid.shape)
    gradient = torch.vmap(torch.func.grad(lambda image: W(image, u).square().sum()))
    expected = gradient(images)
    run_kernels_on(emulation.emulated(), monkeypatch)
    assert relative_error(gradient(images), expected) < 1e-5


@pytest.mark.parametrize(
    ("hip", "is_cuda", "native"), [(None, True, True), ("7.0", True, False), (None, False, False)]
)
def test_only_nvidia_s_tensors_get_the_kernels(hip, is_cuda, native, monkeypatch):
    like = SimpleNamespace(is_cpu=False, is_cuda=is_cuda, device=torch.device("cpu"), dtype=torch.float32)
    monkeypatch.setattr(torch.version, "hip", hip)
    monkeypatch.setattr(cuda, "gpu", emulation.emulated)
    runner = backends.runner(Sample((3, 3), (9,), False), like)
    is_native = type(runner) is not Runner
    assert is_native == native


@pytest.mark.parametrize(("cuda", "name"), [("11.8", "libnvrtc.so.11.2"), ("12.6", "libnvrtc.so.12")])
def test_the_compiler_is_looked_for_under_its_name_in_each_cuda(cuda, name, tmp_path, monkeypatch):
    library = tmp_path / "nvidia/cuda_nvrtc/lib" / name
    library.parent.mkdir(parents=True)
    library.touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("torch.version.cuda", cuda)
    assert next(nvrtc._candidates()) == library
