"""Outside files, as people really have them, into the log format and the feature store."""
