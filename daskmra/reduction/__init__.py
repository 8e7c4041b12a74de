"""The pass over the data: a NumPy kernel for one block, and the Dask graph that runs it."""
