"""One cell: the geodesic and projection rules, and their test functions."""
