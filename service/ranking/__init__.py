"""The steps of one rank request. `pipeline` calls them in order."""
