"""The mesh: spaces, functions, test spaces and finding points."""
