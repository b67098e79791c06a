"""What beams, powers and duals prove, whoever found them.

`bounds` gives the verdict, from each user's `surplus` and from gains with `rounding` counted
against them.
"""

from cellbeam.certificate.bounds import Certificate, certify

__all__ = ["Certificate", "certify"]
