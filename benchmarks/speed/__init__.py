"""The ranker's speed against a straightforward build, a model server and the core's limit."""
