"""Networks described in TOML: their schema, layouts, channel model, events and settings.

`builtin/` holds the scenarios that have a name.
"""
