"""Files at URLs: retried when a store falters, and absent only when it says so."""
