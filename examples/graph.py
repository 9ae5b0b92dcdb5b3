"""Counts words with a graph. The partial counts stay in the cluster, and only the requested key comes back."""

import operator
from collections import Counter

from scaler import Client


def count(text):
    return Counter(text.split())


graph = {
    "first": "the quick brown fox jumps over the lazy dog",
    "second": "the dog sleeps",
    "first counts": (count, "first"),
    "second counts": (count, "second"),
    "all counts": (operator.add, "first counts", "second counts"),
    "commonest": (Counter.most_common, "all counts", 2),
}

with Client.local() as client:
    print(client.get(graph, ["commonest"]))

    # Futures as arguments make a graph too.
    counts = [client.submit(count, graph[key]) for key in ("first", "second")]
    print(client.submit(operator.add, *counts).result().most_common(2))
