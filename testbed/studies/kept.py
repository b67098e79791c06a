"""The rows that a sweep's file holds already, checked against the plan."""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import cellbeam
from cellbeam.errors import InputError, printable
from testbed.output.result_files import SWEEP_COLUMN
from testbed.studies.cells import CellReader, require_value
from testbed.studies.layout import FORMAT_VERSION, Layout
from testbed.studies.records import SWEEP_ID, Header, SavedFile, column_name

_FEW_DIGITS = 13
_OR_ELSE = "choose another name, or add --overwrite"


class KeptRow(NamedTuple):
    line: int
    drop: int
    point: int
    cells: list[object]


class KeptRows:
    """Raises InputError for a file that is not wholly this sweep's."""

    def __init__(self, file: SavedFile, layout: Layout, may_extend: bool) -> None:
        self._file, self._layout, self._may_extend = file, layout, may_extend
        self._cells, self._versions = CellReader(), set[str]()
        if file.start.startswith(b"PK\3\4"):
            raise InputError("is a workbook; save it as CSV again")
        self._is_own = file.mentions(list(layout.versions))
        if (header := file.header(layout.columns)) is None:
            if self._is_own:
                names = printable(",".join(layout.columns))
                raise InputError(f"has lost its header; make this its first line: {names}")
            raise InputError(f"is not a table as cellbeam sweep writes it; {_OR_ELSE}")
        self._header, self._places = header, self._own_places(header)
        others = [at for at in range(len(header.cells)) if at not in self._places.values()]
        self._added = [at for at in others if header.names[at] or self._is_used(at)]

    @property
    def added_columns(self) -> list[str]:
        """The user's own."""
        return [self._header.cells[at] for at in self._added]

    def __iter__(self) -> Iterator[KeptRow]:
        width = len(self._header.cells)
        for line, cells in self._file.records(self._header):
            cells += [""] * (width - len(cells))
            row = {column: cells[at] for column, at in self._places.items()}
            try:
                if "".join(cells[width:]).strip():
                    raise InputError("it has more cells than the header")
                drop, point, drops, own = self._read(row)
            except InputError as error:
                raise InputError(
                    f"line {line}: {error}; nothing was written. "
                    "Mend the line or delete it: a missing run is made again"
                ) from None
            self._require_drops(drops)
            yield KeptRow(line, drop, point, [*own, *(cells[at] for at in self._added)])

    def warn(self, name: str) -> None:
        """Of what the rows that were read have lost, or may not share with new ones."""
        notes = [f"it has rows from Cellbeam {v}" for v in self._versions - {cellbeam.__version__}]
        if 0 < (digits := self._cells.most_digits) < _FEW_DIGITS:
            notes.append(f"its numbers have been cut to {digits} digits or fewer, and stay so")
        for note in notes:
            logging.getLogger("cellbeam").warning("warning: %s: %s", printable(name), note)

    def _own_places(self, header: Header) -> dict[str, int]:
        names, columns = header.names, self._layout.columns
        if not self._is_own and SWEEP_COLUMN in names:
            self._refuse_another_sweep(header)
        for column in columns:
            if (count := names.count(column_name(column))) != 1:
                cause = "is there twice; rename one" if count else "is missing; put it back"
                raise InputError(printable(f"its column {column} {cause}, or choose another name"))
        return {column: names.index(column_name(column)) for column in columns}

    def _refuse_another_sweep(self, header: Header) -> None:
        is_empty = True
        for _, cells in self._file.records(header):
            row, is_empty = dict(zip(header.names, map(str.strip, cells), strict=False)), False
            if (version := row.get("format_version", "")).isdecimal():
                _refuse_newer(float(version))
            if SWEEP_ID.fullmatch(row.get(SWEEP_COLUMN, "")):
                is_ours = row.get("cellbeam_version") in self._layout.versions.values()
                other = "scenario, grid or setting" if is_ours else "Cellbeam version"
                raise InputError(f"holds a different sweep, made with another {other}; {_OR_ELSE}")
        if is_empty and header.names != list(map(column_name, self._layout.columns)):
            raise InputError(f"holds a sweep with other columns; {_OR_ELSE}")

    def _is_used(self, at: int) -> bool:
        records = self._file.records(self._header)
        return any(at < len(cells) and cells[at].strip() for _, cells in records)

    def _read(self, row: dict[str, str]) -> tuple[int, int, int, list[object]]:
        layout, plan = self._layout, self._layout.plan
        sweep_id = row[SWEEP_COLUMN].strip().lower()
        if sweep_id not in layout.versions:
            raise InputError(f"it is no run of this sweep, since it lacks its {SWEEP_COLUMN}")
        drop, point, drops, version = (
            self._cells.count(row, key) for key in ("drop", "point", "drops", "format_version")
        )
        _refuse_newer(version)
        if drop >= drops or point >= len(plan.points):
            raise InputError(f"this sweep has no drop {drop} at point {point}")
        for key, written in layout.key_cells(point).items():
            require_value(row, key, str(written))
        simulated, max_min = plan.using == "simulate", plan.points[point].is_max_min
        self._versions.add(layout.versions[sweep_id])
        kept = {
            **self._cells.measures(row, simulated, max_min),
            "source": row["source"].strip(),
            "settings": row["settings"].strip(),
            "drops": drops,
            "cellbeam_version": layout.versions[sweep_id],  # a spreadsheet may see a date in it
            SWEEP_COLUMN: sweep_id,
        }
        return drop, point, drops, layout.row(drop, point, kept)

    def _require_drops(self, drops: int) -> None:
        held = f"holds this sweep with {drops} drops"
        if drops > self._layout.plan.drops:
            raise InputError(f"{held}; choose another name, or ask for at least as many")
        if drops < self._layout.plan.drops and not self._may_extend:
            raise InputError(f"{held}; add --extend to go on from them, or choose another name")


def _refuse_newer(version: float) -> None:
    if version > FORMAT_VERSION:
        raise InputError(f"has format_version {version:g}; upgrade Cellbeam")
