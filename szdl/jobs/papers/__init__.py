"""The five papers: their tables as data, and the jobs that reproduce them."""
