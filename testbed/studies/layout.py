"""The columns of a sweep's table, and what goes in their cells."""

import json
from collections.abc import Mapping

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
        texts = [plan.source, settings, plan.points[0].values]
        self.is_ascii = json.dumps(texts, ensure_ascii=False).isascii()

    def key_cells(self, point: int) -> dict[str, object]:
        return {key: cell(value) for key, value in self.plan.points[point].values.items()}

    def row(self, drop: int, point: int, cells: Mapping[str, object]) -> list[object]:
        row = {"drop": drop, "point": point, **self.key_cells(point), **self._origin, **cells}
        return [row.get(column, "") for column in self.columns]


def cell(value: object) -> object:
    return "" if value is None or value == "" else spreadsheet_cell(value)


def _text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)
