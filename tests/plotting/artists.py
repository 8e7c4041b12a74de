"""Reading back what a figure shows."""

import numpy as np


def artist(axes, label):
    (found,) = (child for child in axes.get_children() if child.get_label() == label)
    return found


def assert_draws(line, x, y):
    np.testing.assert_array_equal(line.get_xydata(), np.column_stack([x, y]))


def assert_spans(band, x, lower, upper):
    outline = band.get_paths()[0].vertices
    for end, expected in ((np.min, lower), (np.max, upper)):
        ends = [end(outline[outline[:, 0] == one, 1]) for one in np.asarray(x)]
        np.testing.assert_array_equal(ends, expected)
