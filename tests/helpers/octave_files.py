"""Writers of Octave's text and HDF5 formats, for tests that must run without Octave.

tests/integration/test_octave.py reads the same values as Octave itself writes them.
"""

import h5py
import numpy as np

from tests.helpers.saved_arrays import as_matlab_holds


def save_octave_text(path, arrays):
    variables = (_text(name, value) for name, value in as_matlab_holds(arrays).items())
    path.write_bytes(f"# Created by Octave 9.2.0\n{''.join(variables)}".encode())


def _text(name, value):
    if isinstance(value, dict):
        kind, body = "scalar struct", f"# ndims: 2\n 1 1\n# length: {len(value)}\n"
        body += "".join(_text(key, item) for key, item in value.items())
    elif isinstance(value, str):
        kind, body = "string", f"# elements: 1\n# length: {len(value.encode())}\n{value}\n"
    elif value.dtype == object:
        kind, body = "cell", "# rows: {}\n# columns: {}\n".format(*value.shape)
        body += "".join(_text("<cell-element>", item) for item in value.ravel("F"))
    else:
        kind = "complex matrix" if np.iscomplexobj(value) else "matrix"
        if value.ndim == 2:
            body, rows = "# rows: {}\n# columns: {}\n".format(*value.shape), value
        else:
            body = f"# ndims: {value.ndim}\n {' '.join(map(str, value.shape))}\n"
            rows = value.reshape(-1, 1, order="F")
        body += "".join(f" {' '.join(map(_number, row))}\n" for row in rows.tolist())
    return f"# name: {name}\n# type: {kind}\n{body}\n\n"


def _number(value):
    return f"({value.real!r},{value.imag!r})" if isinstance(value, complex) else repr(value)


def save_octave_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, value in as_matlab_holds(arrays).items():
            _put(file, name, value)


def _put(parent, name, value):
    group = parent.create_group(name)
    group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    if isinstance(value, dict):
        kind, inner = "scalar struct", group.create_group("value")
        for key, item in value.items():
            _put(inner, key, item)
    elif isinstance(value, str):
        kind, group["value"] = "string", np.frombuffer(value.encode(), np.int8)[:, None]
    elif value.dtype == object:
        kind, inner = "cell", group.create_group("value")
        inner["dims"] = value.shape[::-1]
        for index, item in enumerate(value.ravel("F")):
            _put(inner, f"_{index:0{len(str(value.size))}}", item)
    elif np.iscomplexobj(value):
        kind = "complex matrix"
        group["value"] = np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag")
    else:
        kind, group["value"] = "matrix", value.T
    group["type"] = np.bytes_(kind)
