"""What every layer runs on: compiled kernels, threads, quiet imports and type aliases."""
