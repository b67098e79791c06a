"""How a network runs: the `[network]` table of a scenario, and `[settings]` in a node's file."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from cellbeam.errors import InputError
from cellbeam.result import Association, Objective

Algorithm = Literal["fast", "paper", "single-cell"]
Seconds = Annotated[float, Field(ge=1e-4, le=1e6)]
Milliseconds = Annotated[float, Field(ge=0, le=1e6)]

_ADDED = ("objective", "blind", "measurement_noise_db", "association")

_GOES_WITH = {
    "estimate_period_s": "pilots",
    "interferer_db": "interferer_period_s",
}


class Table(BaseModel):
    """A table in a file that people type: unknown keys and non-finite numbers are errors."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Settings(Table):
    algorithm: Algorithm = "fast"
    objective: Objective = "min-power"
    association: Association = "given"
    tol: float = Field(default=1e-4, ge=1e-12, le=0.1)
    admit: bool = False
    lookahead: bool = True
    blind: bool = False  # the monitor is given no channels

    # The paper's four periods. A thread with no news skips its turn.
    csi_period_s: Seconds = 0.1
    dual_period_s: Seconds = 0.002
    beam_period_s: Seconds = 0.002
    power_period_s: Seconds = 0.001

    keepalive_s: Seconds = 0.5
    forget_s: Seconds = 30.0

    # Bounds each dual and power, relative to what would be needed with no interference.
    ceiling_db: float = Field(default=90.0, ge=10, le=150)

    # What users report.
    report_threshold_db: float | None = Field(default=None, ge=0, le=300)
    handover_db: float = Field(default=3.0, ge=0, le=300)
    pilots: int | None = Field(default=None, ge=1, le=10_000)
    pilot_snr_db: float = Field(default=30.0, ge=-30, le=200)
    measurement_noise_db: float = Field(default=0.0, ge=0, le=10)

    # Real radios. A user node learns the first two if they are not given.
    coherence_s: Seconds | None = None
    resolution_db: float | None = Field(default=None, gt=0, le=10)
    max_slew_db_per_s: float | None = Field(default=None, gt=0, le=1e9)

    # The faults of an emulated radio. Only that radio reads them.
    measurement_coherence_s: Seconds | None = None
    measurement_step_db: float | None = Field(default=None, ge=0, le=10)
    gain_error_db: float | None = Field(default=None, ge=0, le=20)
    phase_error_deg: float | None = Field(default=None, ge=0, le=180)
    antenna_seed: int | None = Field(default=None, ge=0)  # fixes those two errors
    estimate_period_s: Seconds | None = None
    interferer_db: float | None = Field(default=None, ge=0, le=100)
    interferer_period_s: Seconds | None = None

    # Impairment of backhaul messages, one way.
    delay_ms: Milliseconds = 0.0
    jitter_ms: Milliseconds = 0.0
    loss: float = Field(default=0.0, ge=0, le=1)

    @model_validator(mode="after")
    def _forget_after_keepalives(self) -> Self:
        if self.forget_s < 4 * self.keepalive_s:
            raise ValueError(
                f"forget_s ({self.forget_s:g}) must be at least 4 times keepalive_s "
                f"({self.keepalive_s:g}), or healthy peers would be forgotten"
            )
        return self

    @model_validator(mode="after")
    def _faults_are_complete(self) -> Self:
        for key, needed in _GOES_WITH.items():
            if getattr(self, key) and not getattr(self, needed):
                raise ValueError(f"{key} has no effect without {needed}")
        return self

    @property
    def has_true_matrices(self) -> bool:
        """Whether an emulated radio reports the channels as they are."""
        return not (self.pilots or self.gain_error_db or self.phase_error_deg)

    @property
    def has_true_readings(self) -> bool:
        """Whether an emulated radio measures just what the problem's channels and noise give."""
        return not (self.measurement_noise_db or self.measurement_step_db or self.interferer_db)

    def require_distributed(self) -> None:
        """Raises InputError if only the central solver can do what these ask."""
        if self.objective == "sum-rate":
            raise InputError(
                "a network cannot run the objective sum-rate: its nodes steer to SINR targets, "
                "and its verdict needs a convex problem; use cellbeam solve, or a sweep that solves"
            )

    def for_file(self) -> dict[str, object]:
        """A setting that version 1 lacked is left out at its default, so old nodes can read it."""
        unused = {key for key in _ADDED if getattr(self, key) == Settings.model_fields[key].default}
        return self.model_dump(mode="json", exclude_none=True, exclude=unused)

    @property
    def quiet_change(self) -> float:
        """A relative change too small to send.

        Far below `tol`, since near the feasibility limit a small step means a long way to go.
        """
        return max(self.tol * 1e-4, 1e-14)

    @property
    def silence_s(self) -> float:
        """How long a healthy node can go unheard."""
        return 3 * self.keepalive_s
