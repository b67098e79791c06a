"""The columns of a sweep's table, and what goes in their cells."""

import json
from collections.abc import Mapping
from functools import lru_cache

import cellbeam
from testbed.output.result_files import SWEEP_COLUMN
from testbed.output.result_formats import spreadsheet_cell
from testbed.studies.identity import sweep_ids
from testbed.studies.plan import Plan
from testbed.studies.running import SUM_RATE

FORMAT_VERSION = 2  # has the sum rate. The oldest that will do is written.


class Layout:
    def __init__(self, plan: Plan) -> None:
        ids = sweep_ids(plan)
        self.plan, self.versions = plan, {mark: version for version, mark in ids.items()}
        settings = plan.settings | ({} if plan.timeout_s is None else {"timeout_s": plan.timeout_s})
        self._origin = {
            "source": cell(plan.source),
            "using": plan.using,
            "settings": cell(" ".join(f"{key}={_text(value)}" for key, value in settings.items())),
            "drops": plan.drops,
            "cellbeam_version": cellbeam.__version__,
            "format_version": FORMAT_VERSION if SUM_RATE in plan.measures else 1,
            SWEEP_COLUMN: ids[cellbeam.__version__],  # last, so that it shows a row to be whole
        }
        self.columns = ["drop", *plan.keys, *plan.measures, "point", *self._origin]
        self._key_cells = [{k: cell(v) for k, v in point.values.items()} for point in plan.points]
        texts = [plan.source, settings, plan.points[0].values]
        self.is_ascii = json.dumps(texts, ensure_ascii=False).isascii()

    def key_cells(self, point: int) -> dict[str, object]:
        return self._key_cells[point]

    def row(self, drop: int, point: int, cells: Mapping[str, object]) -> list[object]:
        row = {"drop": drop, "point": point, **self.key_cells(point), **self._origin, **cells}
        return [row.get(column, "") for column in self.columns]


def cell(value: object) -> object:
    if isinstance(value, str):
        return _text_cell(value)
    return "" if value is None else spreadsheet_cell(value)


@lru_cache(maxsize=64)  # most rows have the same few words
def _text_cell(text: str) -> object:
    return text and spreadsheet_cell(text)


def _text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)
