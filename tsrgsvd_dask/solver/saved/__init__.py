"""A factorization and a checkpoint as Zarr groups, beside the objects that they hold."""
