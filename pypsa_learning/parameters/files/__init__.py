"""Readers and writers of parameter files, and the reader of cost histories."""

from pypsa_learning.parameters.files.parameter_file import read_parameters, write_parameters

__all__ = ["read_parameters", "write_parameters"]
