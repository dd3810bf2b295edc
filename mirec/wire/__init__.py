"""The JSON that crosses HTTP."""
