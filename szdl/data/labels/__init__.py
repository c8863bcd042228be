"""Read tables of subjects: their cells, columns, codes, dates, covariates and diagnoses."""
