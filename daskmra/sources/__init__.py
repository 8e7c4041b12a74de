"""What comes in, in order: locate the files, read their format, arrange the axes, join."""
