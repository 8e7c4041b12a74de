"""From the moments of the periodograms to the hidden power spectrum, in NumPy and SciPy alone.

Frequency is counted in bins throughout. Dilation is indifferent to the unit of frequency, so
the spacing dx never enters.
"""
