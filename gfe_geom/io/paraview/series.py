"""A PVD file: the list of the steps of a series in time."""

from pathlib import Path
from xml.etree import ElementTree

from gfe_geom.io.paraview.vtu import escaped
from gfe_geom.runtime.atomic import replacing


def step_name(index: Path, number: int, in_pieces: bool) -> str:
    return f"{index.stem}_{number:06d}.{'p' * in_pieces}vtu"


def earlier_entries(index: Path, start: float) -> list[str]:
    """Those before `start` in a series that is to be continued."""
    try:
        root = ElementTree.parse(index).getroot()
        steps = [(float(s.attrib["timestep"]), s.attrib["file"]) for s in root.iter("DataSet")]
        names = [step_name(index, i, file.endswith(".pvtu")) for i, (_, file) in enumerate(steps)]
        if not steps or names != [file for _, file in steps]:
            raise ValueError("it lists other files")
    except (ElementTree.ParseError, KeyError, ValueError) as error:
        raise ValueError(
            f"Cannot append to {index}: write_vtk_series did not write it under this name."
        ) from error
    return [entry(file, time) for time, file in steps if time < start]


def entry(file: str, time: float) -> str:
    return f'<DataSet timestep="{float(time)!r}" file="{escaped(file)}"/>\n'


def write_index(index: Path, entries: list[str]) -> None:
    with replacing(index) as draft:
        draft.write_text(
            '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
            f"{''.join(entries)}</Collection>\n</VTKFile>\n"
        )
