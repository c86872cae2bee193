"""The yardstick: the same problem, solved by CVXPY and differentiated by cvxpylayers."""

from dcr_lightning._reference.layer import CvxpyReference
from dcr_lightning._reference.plain import cvxpy_solutions

__all__ = ["CvxpyReference", "cvxpy_solutions"]
