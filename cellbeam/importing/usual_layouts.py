"""The layouts worth trying on an array: the simulators', and those that people write by hand."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cellbeam.files.variables import Shape, Variable
from cellbeam.importing.presets import PRESETS

_OF_SEVERAL_BSS = (
    "bs,user,ant,ant",
    "user,bs,ant,ant",
    "ant,ant,user,bs",
    "ant,ant,bs,user",
    "bs,cell,user,ant,ant",
    "bs,user,ant",
    "user,bs,ant",
    "ant,user,bs",
    "bs,user,ant,sample",
    "user,bs,ant,sample",
    "ant,user,bs,sample",
    "bs,cell,user,ant",
    "ant,sample,user,cell,bs",
)
_OF_ONE_BS = (
    "user,ant,ant",
    "ant,ant,user",
    "user,ant",
    "ant,user",
    "user,ant,sample",
    "ant,user,sample",
    "user,sample,ant",
)
_OF_ONE_LINK = ("ant,ant", "ant,sample", "sample,ant")


class Candidate(NamedTuple):
    source: str  # what writes this layout
    layout: str  # as `axes` takes it
    preset: str | None = None
    convention: str | None = None  # if there is no preset, and the source settles it


def usual_layouts(
    arrays: Sequence[Variable], cell_shape: Shape, is_matlab: bool
) -> Iterator[Candidate]:
    """Those with the arrays' number of axes. The lengths may yet rule one out."""
    array = max(arrays, key=lambda array: len(array.shape))
    count, is_grid = len(array.shape), sum(length > 1 for length in cell_shape) > 1
    for name, preset in PRESETS.items():
        for own in preset.layouts_for(array, bool(cell_shape), is_matlab)[:1]:
            is_usual = own.suggested_from is not None and count >= own.suggested_from
            if is_usual and not (is_grid and preset.array_per_bs):
                yield Candidate(preset.source, own.axes, name)
                if own.uplink:
                    source = f"{preset.source}, of an uplink"
                    yield Candidate(source, own.uplink, convention=preset.convention)
    ends_in_pair = array.dtype.kind != "c" and array.shape[-1:] == (2,)
    for cells, layout in _by_hand(len(arrays), cell_shape, is_grid):
        holds_matrices = "ant,ant" in layout
        axes = f"{layout},reim" if ends_in_pair and not holds_matrices else layout
        if axes.count(",") + 1 == count:
            source = "Correlation matrices" if holds_matrices else "Channel samples"
            yield Candidate(source, cells + axes)


def _by_hand(array_count: int, cell_shape: Shape, is_grid: bool) -> Iterator[tuple[str, str]]:
    """The axes of the cell array, if they need naming, and those of each array."""
    if is_grid:
        yield from ((cells, link) for cells in ("user,bs,", "bs,user,") for link in _OF_ONE_LINK)
        return
    plain = _OF_ONE_BS if array_count > 1 else (*_OF_SEVERAL_BSS, *_OF_ONE_BS)
    yield from (("", layout) for layout in plain)
    for layout in plain:
        if array_count == 1 or "sample" not in layout:
            yield from (("", f"draw,{layout}"), ("", f"{layout},draw"))
    if array_count > 1 and len(cell_shape) == 2:  # a row or a column of cells, all of one BS
        cells = "bs,{}," if cell_shape[0] == 1 else "{},bs,"
        yield from ((cells.format("user"), layout) for layout in _OF_ONE_LINK)
        yield from ((cells.format("draw"), layout) for layout in _OF_ONE_BS)
