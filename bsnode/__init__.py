"""The base station.

`node` routes messages and gives turns. The paper's four threads are `csi`, `duals`, `beams` and
`power`.
"""
