"""The mark that tells a sweep from any other. An upgrade must not disown a table."""

import hashlib
import json

from pydantic import BaseModel

import cellbeam
from testbed.studies.plan import Plan

_RELEASES = ("0.2.0", "0.3.0")  # whose tables this version goes on from
# The keys of the first release with sweeps. A later one counts only when it is not at its default.
_FIRST_KEYS = {
    "ScenarioFile": "format_version positions positions_sheet sinr_target_db noise_w noise_dbm "
    "max_power_w max_power_dbm layout bs drop user event channel network",
    "Layout": "shape cells sites sectors antennas spacing_m",
    "Drop": "users_per_cell inner_radius_m outer_radius_m",
    "BaseStation": "x_m y_m antennas azimuth_deg max_power_w max_power_dbm",
    "User": "x_m y_m name serving_bs sinr_target_db noise_w noise_dbm",
    "Event": "at_s user action sinr_target_db path_m speed_mps",
    "ChannelModel": "antennas path_loss_exponent angular_spread_deg min_distance_m link_floor_db "
    "shadowing_db shadowing_distance_m shadowing_seed sector_beamwidth_deg sector_front_to_back_db",
    "Settings": "algorithm objective tol admit lookahead blind csi_period_s dual_period_s "
    "beam_period_s power_period_s keepalive_s forget_s ceiling_db report_threshold_db handover_db "
    "pilots pilot_snr_db measurement_noise_db delay_ms jitter_ms loss",
}


def sweep_ids(plan: Plan) -> dict[str, str]:
    """By Cellbeam's version: a digest of all that decides a row, but not of where the files lie."""
    nowhere = {"problem": None, "seed": 0}
    points = [(p.values, p.file.model_copy(update=nowhere), p.tol) for p in plan.points]
    digests = [point.stored and point.stored.digest for point in plan.points]
    digests += [point.method.digest for point in plan.points if point.method]
    rest = json.dumps([plan.using, plan.timeout_s, points, digests], default=_keys)[1:]
    return {
        # The letter keeps a spreadsheet from reading a number.
        version: f"s{hashlib.sha256(f'[{json.dumps(version)}, {rest}'.encode()).hexdigest()[:15]}"
        for version in (*_RELEASES, cellbeam.__version__)
    }


def _keys(table: BaseModel) -> dict[str, object]:
    first = _FIRST_KEYS.get(type(table).__name__, "").split()
    keys = {key: getattr(table, key) for key in first}
    for key, field in type(table).model_fields.items():
        if key not in keys and getattr(table, key) != field.get_default(call_default_factory=True):
            keys[key] = getattr(table, key)
    return keys
