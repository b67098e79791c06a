"""What every node shares: the node itself, its peers and its pace. See docs/protocol.md.

`wire` is what is said, `delivery` makes it arrive, `transport` carries it over ZeroMQ, and
`runtime` makes a process of a node.
"""
