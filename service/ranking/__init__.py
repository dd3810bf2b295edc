"""The steps of ranking a request. `rank` in `pipeline` names them in order."""
