"""Files, tables and generated instances, turned into problems."""
