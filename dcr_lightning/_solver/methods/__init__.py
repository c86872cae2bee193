"""The linear solvers that the Newton driver can be given, one to a file."""
