"""The monitor, the verdict that it gives on the nodes' telemetry, and the outcome of a run."""
