"""The beams of the field's usual designs. `cellbeam.evaluation` gives them their powers."""
