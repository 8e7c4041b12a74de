"""Tables of any format: where they start, and which columns are labels, times and samples."""
