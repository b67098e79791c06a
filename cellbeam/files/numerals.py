"""Numbers as a spreadsheet writes them, with either decimal mark and with thousands apart."""

import re
from dataclasses import dataclass

from cellbeam.errors import InputError, spelled_out

_PLAIN = r"[-+]?(\d+{mark}?\d*|{mark}\d+)([eE][-+]?\d+)?"
_GROUPED = r"[-+]?[1-9]\d{{0,2}}([{other} '’]\d{{3}})+({mark}\d*)?"
_NUMBER_WITH_MARK = {
    mark: re.compile(f"{_PLAIN}|{_GROUPED}".format(mark=re.escape(mark), other=other), re.ASCII)
    for mark, other in (".,", ",.")
}
# Of a file whose numbers do not tell. Tabs and bars are used with either.
_USUAL_MARKS = {",": ".", ";": ","}


@dataclass(frozen=True)
class Numeral:
    line: int
    column: str
    text: str

    def __str__(self) -> str:
        return f'line {self.line}, {self.column}: "{spelled_out(self.text[:40])}"'

    @property
    def readings(self) -> dict[str, float]:
        """What it means with each decimal mark that it could have been written with."""
        text = re.sub(r"\s", " ", self.text).replace("−", "-")
        return {
            mark: float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
            for mark, pattern in _NUMBER_WITH_MARK.items()
            if pattern.fullmatch(text)
        }

    def value(self, mark: str) -> float:
        return self.readings[mark]


def decimal_mark(numerals: list[Numeral], delimiter: str) -> str:
    """One for the whole file, since 1.200 alone may be a thousand times 1,200."""
    proofs: dict[str, Numeral] = {}
    doubtful = []
    for numeral in numerals:
        readings = numeral.readings
        if not readings:
            raise InputError(f"{numeral} is not a number")
        if len(readings) == 1:
            proofs.setdefault(next(iter(readings)), numeral)
        elif len(set(readings.values())) > 1:
            doubtful.append(numeral)
    if len(proofs) > 1:
        point, comma = proofs["."], proofs[","]
        raise InputError(f"{point} has a decimal point, but {comma} a decimal comma; use one kind")
    if proofs:
        return next(iter(proofs))
    mark = _USUAL_MARKS.get(delimiter)
    for numeral in doubtful:
        if mark is None or mark not in numeral.text:
            small, large = sorted(numeral.readings.values(), key=abs)
            raise InputError(
                f"{numeral} could be {small:g} or {large:g}; "
                "write it with no thousands separator, or with a fourth decimal"
            )
    return mark or "."
