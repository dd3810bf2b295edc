"""Everything that writes training logs: the archiver, the importers and their file readers."""
