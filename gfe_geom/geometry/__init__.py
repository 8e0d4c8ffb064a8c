"""What we need of a geomstats manifold: frames, two-point derivatives and kernels."""
