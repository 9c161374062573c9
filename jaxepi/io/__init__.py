"""Files in and out. In order of import: text, tables, networks, store."""
