"""The tree-level prediction for W pairs, and a generator."""
