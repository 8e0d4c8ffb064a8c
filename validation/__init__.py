"""Published and closed-form problems, for the tests and for `python -m validation`."""
