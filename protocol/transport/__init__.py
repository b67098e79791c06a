"""Carries a node's frames over ZeroMQ: the driver, its sockets, and our own impairment."""
