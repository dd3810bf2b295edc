"""The routes that callers use. The operators' are in `service.operator`."""
