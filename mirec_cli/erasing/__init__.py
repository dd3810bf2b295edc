"""Takes erased users out of the bundles and checkpoints on disk. `mirec archive` runs it, without torch."""
