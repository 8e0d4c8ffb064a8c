"""The user's spaces, functions and test functions, and what measures them."""
