#!/usr/bin/env python3
"""A read-through cache on `knell serve`, with only the standard library.

KNELL_SERVER, KNELL_NAMESPACE and KNELL_TOKEN say where and as whom.
"""

import json
import os
import urllib.error
import urllib.parse
import urllib.request

SERVER = os.environ.get("KNELL_SERVER", "http://127.0.0.1:7480").rstrip("/")
NAMESPACE = os.environ.get("KNELL_NAMESPACE", "python-example")
TOKEN = os.environ.get("KNELL_TOKEN")


def call(method, path, body=None, headers=(), expect=()):
    """Returns the status, headers and body. Raises for an error not in expect."""
    headers = {"Content-Type": "application/json", **dict(headers)}
    if TOKEN:
        headers["Authorization"] = f"Bearer {TOKEN}"
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(f"{SERVER}/v1/{NAMESPACE}/{path}", data, headers, method=method)
    try:
        with urllib.request.urlopen(request, timeout=15) as response:
            return response.status, response.headers, json.load(response)
    except urllib.error.HTTPError as error:
        problem = json.load(error)
        if error.code not in expect:
            raise RuntimeError(f"knell answered {error.code}: {problem['detail']}") from None
        return error.code, error.headers, problem


def escape(name):
    return urllib.parse.quote(name, safe="")


def get(key, load):
    """Returns the key's value and how it was got. load returns a value and its tags."""
    path = "entries/" + escape(key)
    status, headers, value = call("GET", path, expect=[404])
    if status == 200:
        return value, "hit"
    # The token is from before the load, so knell can tell if an invalidation overtook it.
    token = headers["Knell-Fill"]
    value, tags = load()
    fill = {"Knell-Fill": token, "Knell-Tags": ",".join(map(escape, tags)), "Knell-TTL": "10m"}
    status, _, _ = call("PUT", path, value, fill, expect=[412])
    return value, "loaded and stored" if status == 200 else "loaded, not stored"


def invalidate(keys=(), tags=()):
    """Returns "committed" or "queued". Either way the invalidation is durable."""
    return call("POST", "invalidate", {"keys": list(keys), "tags": list(tags)})[2]["status"]


def main():
    row = {"name": "Lamp", "price": 20}

    def load():
        return dict(row), ["brand:7"]

    def reprice(price):
        row["price"] = price
        print(f"the price is now {price}: {invalidate(tags=['brand:7'])}")

    def overtaken_load():
        old = load()
        reprice(30)
        return old

    def show(loader):
        product, how = get("product:42", loader)
        print(f"price {product['price']}: {how}")

    invalidate(keys=["product:42"])  # What an earlier run left.
    show(load)
    show(load)
    reprice(25)
    show(overtaken_load)
    show(load)
    show(load)


if __name__ == "__main__":
    main()
