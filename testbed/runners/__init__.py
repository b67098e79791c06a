"""Runs a whole network on this machine: as real processes, or in virtual time."""
