"""Numbers in text files: tables and Matrix Market."""
