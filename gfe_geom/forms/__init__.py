"""Energies, residuals and the assembler that they share."""
