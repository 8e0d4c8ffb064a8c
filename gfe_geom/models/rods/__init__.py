"""The parts of `CosseratRod`: its shape, its densities and its section forces."""
