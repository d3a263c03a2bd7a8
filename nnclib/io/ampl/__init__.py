"""Models in AMPL's .nl format, which Pyomo and other modelling languages write too."""

from nnclib.io.ampl._model import AmplModel, read_nl

__all__ = ["AmplModel", "read_nl"]
