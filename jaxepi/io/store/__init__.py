"""Safe writing, format versions and archives."""
