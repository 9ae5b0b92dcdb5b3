"""Graphs and nested tasks."""

from stage import connected, show

from scaler import Client


def add(a, b):
    return a + b


def explode(value):
    raise ArithmeticError(value)


def fibonacci(client, n):
    if n < 2:
        return n
    first, second = client.submit(fibonacci, client, n - 1), client.submit(fibonacci, client, n - 2)
    return first.result() + second.result()


def with_own_client(value):
    with Client() as client:
        return client.submit(add, value, 1).result()


def main(client):
    graph = {"a": 2, "b": 3, "c": (add, "a", "b"), "d": (add, "c", "c"), "bad": (explode, "a")}
    show("one key", lambda: client.get(graph, ["d"]))
    show("several keys", lambda: sorted(client.get(graph, ["d", "a", "c"]).items()))
    show("futures", lambda: client.get(graph, ["d"], block=False)["d"].result())
    show("no arguments", lambda: client.get({"a": (lambda: 1,)}, ["a"]))
    show("data tuple", lambda: client.get({"a": (1, 2), "b": (add, "a", "a")}, ["b"]))
    show("string value", lambda: client.get({"a": "b", "b": (add, "a", "a")}, ["b"]))
    show("reference", lambda: client.get({"a": client.send_object(4), "b": (add, "a", "a")}, ["b"]))
    show("unknown key", lambda: client.get(graph, ["z"]))
    show("repeated key", lambda: client.get(graph, ["c", "c"]))
    show("unknown argument", lambda: client.get({"a": (explode, "z")}, ["a"]))
    show("cycle", lambda: client.get({"a": (explode, "b"), "b": (explode, "a")}, ["a"]))
    show("client as an argument", lambda: client.submit(fibonacci, client, 3).result())
    show("client made in a task", lambda: client.submit(with_own_client, 1).result())
    show("failure", lambda: client.get(graph | {"e": (add, "bad", "a")}, ["e"], block=False)["e"].result())


if __name__ == "__main__":
    with connected() as client:
        main(client)
