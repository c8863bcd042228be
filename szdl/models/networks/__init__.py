"""The torch networks, and the loading of their weights."""
