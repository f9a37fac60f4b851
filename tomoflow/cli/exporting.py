"""The `export` command."""

from argparse import Namespace

from tomoflow import report
from tomoflow.cli.outputs import claim, spare
from tomoflow.io import vtk
from tomoflow.io.export import SUFFIXES, write_frames, write_rigid
from tomoflow.result import Result, SequenceResult, load
from tomoflow.result.large import reduced, slabs
from tomoflow.runtime import checks

WHOLE_SCAN = (".gif", ".html", ".csv")
MOST_FIELD_VOXELS = 2**22  # Displacement and strain are smooth, so a larger volume's are binned.


def export(flags: Namespace) -> None:
    ending = checks.one_of(
        flags.out.suffix.lower(), (*SUFFIXES, ".pvd", ".vti", *WHOLE_SCAN), "the ending of --out"
    )
    spare([flags.result], [flags.out])
    claim(flags.force, flags.out)
    if (flags.show != "frames" and ending not in SUFFIXES) or (flags.times and ending in WHOLE_SCAN):
        raise ValueError(
            f"a {ending} shows all there is; leave out --show" + " and --times" * (ending in WHOLE_SCAN)
        )
    result = load(flags.result).to(flags.device)
    times = checks.as_list(flags.times or _times(result, ending), "--times").tolist()
    if ending == ".gif":
        report.animate(reduced(result, MOST_FIELD_VOXELS), flags.out)
    elif ending == ".html":
        report.write_html(result, flags.out, title=flags.result.name)
    elif ending == ".csv":
        write_rigid(flags.out, result)
    elif ending in (".pvd", ".vti"):
        claim(flags.force, *vtk.series(flags.out, len(times)))
        vtk.write_vtk(flags.out, _for_fields(result), times)
    elif flags.show == "difference":
        if result.difference is None:
            raise ValueError(f"only elastic gives a difference, and {flags.result} is from {result.method}")
        write_frames(flags.out, [result.difference], 1, result.grid)
    elif flags.show == "frames":
        write_frames(
            flags.out, (slab for time in times for slab in slabs(result, time)), len(times), result.grid
        )
    else:
        result = _for_fields(result)
        write_frames(flags.out, map(result.volume_change, times), len(times), result.grid)
    print(f"wrote {flags.out}")


def _for_fields(result: Result) -> Result:
    if (smaller := reduced(result, MOST_FIELD_VOXELS)) is not result:
        print(f"note: binned to {smaller.grid.shape}; a .tif or .mrc holds the frames at full size")
    return smaller


def _times(result: Result, ending: str) -> list[float]:
    first, last = float(result.times.min()), float(result.times.max())
    if ending == ".vti":
        return [last]
    if isinstance(result, SequenceResult):
        return result.frame_times.tolist()
    return [first + (last - first) * part / 4 for part in range(5)] if ending == ".pvd" else [first]
