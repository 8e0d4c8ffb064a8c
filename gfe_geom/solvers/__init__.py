"""Trust regions, Newton's method, and steps in time and load, on a discrete `Problem`."""
