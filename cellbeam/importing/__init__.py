"""Makes a problem of channels in any layout.

`sources` opens the file, `choosing` picks its arrays and `joining` makes them one. `axes` and
`presets` say what each axis means, and `usual_layouts`, `readings`, `evidence` and `doubts` what it
may mean. `correlating` gives each link's matrix, `assembling` the problem, and `channels` calls
them in turn.
"""

from cellbeam.importing.channels import import_channels, import_draws

__all__ = ["import_channels", "import_draws"]
