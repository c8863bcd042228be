"""One module for each family of models, and the wrappers that go around any of them."""
