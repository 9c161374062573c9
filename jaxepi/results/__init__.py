"""The summary, and the files of results, plans and policies."""
