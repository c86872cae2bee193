"""Factors, Krylov methods, preconditioners and compiled kernels. Nothing here knows a problem."""
