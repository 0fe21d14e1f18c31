"""Data that are read a part at a time: files, lazy frames, iterators and Dask collections."""
