"""The datasets: one module for each public cohort or kind of local data, and their downloads and archives."""
