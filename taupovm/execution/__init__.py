"""Where passes run: chunks, executors, the fold cache and checkpoints."""
