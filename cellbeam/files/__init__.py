"""Reading and writing files: arrays (NumPy, MATLAB, HDF5), problems, CSV and TOML.

`validation` words the faults in anything that people type.
"""
