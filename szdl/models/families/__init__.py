"""One module for each family of models, and the wrappers that can contain any model."""
