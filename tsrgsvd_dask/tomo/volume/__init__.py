"""The job that turns a scan into a volume."""
