"""Sources to labelled lazy arrays, and results to files."""
