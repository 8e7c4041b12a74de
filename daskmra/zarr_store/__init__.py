"""Reading and writing the chunks of Zarr stores."""
