"""The pass over the data: a kernel for one block, and the Dask graph that runs it."""
