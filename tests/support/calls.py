import httpx


def rank(http, feed="home", **body):
    response = http.post(f"/v1/feeds/{feed}/rank", json=body)
    assert response.status_code == 200, response.text
    return response.json()


def ids_of(reply):
    return [item["id"] for item in reply["items"]]


def scores_of(reply):
    return {item["id"]: item["score"] for item in reply["items"]}


def offered(prefix, count, **features):
    return [{"id": f"{prefix}{n}", "score": 1 / (n + 1), "features": features or None} for n in range(count)]


def new_connection(server):
    """Connections are dealt to the workers in turn."""
    return httpx.Client(base_url=server.url, timeout=20, trust_env=False)
