"""The runs behind the figures in the docs. Start one from the repository's root, with python -m."""
