"""The user node: it reports its channels (`csi`) and demands power (`power`).

It sees the world only through a `radio`, which in an emulation works from the true channels.
"""
