"""The problem: its validated data, its mathematics and its answer."""

from dcr_lightning._problem.operator import Operator
from dcr_lightning._problem.problem import Problem
from dcr_lightning._problem.quadratic import Quadratic
from dcr_lightning._problem.solution import ConvergenceError, Solution

__all__ = ["ConvergenceError", "Operator", "Problem", "Quadratic", "Solution"]
