"""Work in other processes: seeds side by side, and resumable jobs on Dask."""
