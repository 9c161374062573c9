"""Files in and out. Each folder imports only from those before it: text, tables, networks, store."""
