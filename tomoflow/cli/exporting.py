"""The `export` command."""

from argparse import Namespace

from tomoflow import report
from tomoflow.cli.outputs import claim, protect_inputs
from tomoflow.io.exports import vtk
from tomoflow.io.exports.images import SUFFIXES, write_frames, write_rigid
from tomoflow.result import Result, SequenceResult, load
from tomoflow.result.large import reduced, slabs
from tomoflow.runtime import checks

PARAVIEW_ENDINGS = (".pvd", ".vti")
WHOLE_SCAN_ENDINGS = (".gif", ".html", ".csv")  # These files cover all times.
PVD_TIMES = 5  # That a .pvd holds by default.
MOST_FIELD_VOXELS = 2**22  # Displacement and strain are smooth, so a larger volume's are binned.


def export(flags: Namespace) -> None:
    """Writes a saved result in the format that the ending of --out names."""
    endings = (*SUFFIXES, *PARAVIEW_ENDINGS, *WHOLE_SCAN_ENDINGS)
    ending = checks.one_of(flags.out.suffix.lower(), endings, "the ending of --out")
    protect_inputs([flags.result], flags.out)
    claim(flags.force, flags.out)
    _refuse_needless_flags(flags, ending)
    result = load(flags.result).to(flags.device)
    times = checks.as_list(flags.times or _default_times(result, ending), "--times").tolist()
    if ending == ".gif":
        report.animate(reduced(result, MOST_FIELD_VOXELS), flags.out)
    elif ending == ".html":
        report.write_html(result, flags.out, title=flags.result.name)
    elif ending == ".csv":
        write_rigid(flags.out, result)
    elif ending in PARAVIEW_ENDINGS:
        claim(flags.force, *vtk.series(flags.out, len(times)))
        vtk.write_vtk(flags.out, _binned_for_fields(result), times)
    else:
        _write_images(flags, result, times)
    print(f"wrote {flags.out}")


def _refuse_needless_flags(flags: Namespace, ending: str) -> None:
    has_needless_show = flags.show != "frames" and ending not in SUFFIXES
    has_needless_times = flags.times and ending in WHOLE_SCAN_ENDINGS
    if has_needless_show or has_needless_times:
        needless = "--show and --times" if ending in WHOLE_SCAN_ENDINGS else "--show"
        raise ValueError(f"a {ending} shows all there is; leave out {needless}")


def _write_images(flags: Namespace, result: Result, times: list[float]) -> None:
    """Writes what --show names as a stack of images."""
    if flags.show == "difference":
        if result.difference is None:
            raise ValueError(f"only elastic gives a difference, and {flags.result} is from {result.method}")
        write_frames(flags.out, [result.difference], 1, result.grid)
    elif flags.show == "frames":
        parts = (slab for time in times for slab in slabs(result, time))
        write_frames(flags.out, parts, len(times), result.grid)
    else:
        result = _binned_for_fields(result)
        write_frames(flags.out, map(result.volume_change, times), len(times), result.grid)


def _binned_for_fields(result: Result) -> Result:
    smaller = reduced(result, MOST_FIELD_VOXELS)
    if smaller is not result:
        print(f"note: binned to {smaller.grid.shape}; a .tif or .mrc holds the frames at full size")
    return smaller


def _default_times(result: Result, ending: str) -> list[float]:
    first = float(result.times.min())
    last = float(result.times.max())
    if ending == ".vti":
        return [last]
    if isinstance(result, SequenceResult):
        return result.frame_times.tolist()
    if ending == ".pvd":
        return [first + (last - first) * index / (PVD_TIMES - 1) for index in range(PVD_TIMES)]
    return [first]
