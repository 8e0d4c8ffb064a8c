"""The user's solvers: each makes a discrete problem of its arguments, and runs a method on it."""
