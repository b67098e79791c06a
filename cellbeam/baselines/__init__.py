"""The field's usual designs, to set beside the optimum. `beams` has their directions."""
