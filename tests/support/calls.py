"""Helpers that build rank requests, send them over HTTP and read the replies."""

import httpx


def rank(http, feed="home", **body):
    """Send a rank request that must succeed, and return the decoded reply."""
    response = http.post(f"/v1/feeds/{feed}/rank", json=body)
    assert response.status_code == 200, response.text
    return response.json()


def ids_of(reply):
    return [item["id"] for item in reply["items"]]


def scores_of(reply):
    return {item["id"]: item["score"] for item in reply["items"]}


def offered(prefix, count, **features):
    """Return `count` candidates with ids `prefix`0, `prefix`1, ... and descending scores."""
    return [{"id": f"{prefix}{n}", "score": 1 / (n + 1), "features": features or None} for n in range(count)]


def new_connection(server):
    """Return a client with its own connection. Successive connections go to the workers round robin."""
    return httpx.Client(base_url=server.url, timeout=20, trust_env=False)
