"""Makes a problem of channels in any layout.

`sources` opens the file, `choosing` picks its array, `axes` and `presets` say what each axis
means, and `channels` puts them together.
"""

from cellbeam.importing.channels import import_channels

__all__ = ["import_channels"]
