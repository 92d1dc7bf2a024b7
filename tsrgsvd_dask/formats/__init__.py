"""What users bring: a module for each format, behind one `open`."""
