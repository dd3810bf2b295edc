"""The Python client for the HTTP API."""

from mirec.client.clients import AsyncClient, Client

__all__ = ["AsyncClient", "Client"]
