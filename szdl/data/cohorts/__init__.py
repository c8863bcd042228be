"""One module for each kind of cohort."""
