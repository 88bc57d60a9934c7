"""Long records: scanning an archive for leaks."""
