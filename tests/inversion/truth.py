"""Mean spectra known exactly, by SciPy's quadrature."""

import numpy as np
from scipy.integrate import quad_vec

import daskmra

# The order of L_C for each normalisation.
ORDERS = {"linf": 3, "l2": 2, "l1": 1}
PAPER_ETA = 12**-0.5


def dilated_mean(power, bins, eta, order=3):
    """Return E[s^(order − 1)·power(s·bins)] for a uniform scale s of mean 1 and sd η."""
    reach = 3**0.5 * eta
    integral, _ = quad_vec(lambda s: s ** (order - 1) * power(s * bins), 1 - reach, 1 + reach)
    return integral / (2 * reach)


def peak(centre, width):
    """Return an even spectrum with a Gaussian peak, as a function of the bin."""
    return lambda k: sum(np.exp(-0.5 * ((k + c) / width) ** 2) for c in (centre, -centre))


def summary_with(mean, count=2**40, dx=1.0):
    """Return a summary of this mean periodogram, which is all that the paper's method reads."""
    summary = daskmra.summarize(np.eye(8, 2 * mean.size - 2), dx=dx)
    summary["mean_power"].values[:] = mean
    summary["n_observations"].values[...] = count
    return summary


def error(estimate, truth):
    return np.linalg.norm(np.asarray(estimate - truth)) / np.linalg.norm(truth)
