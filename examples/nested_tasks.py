"""Sorts with tasks that submit tasks. A parent that waits lends its slot, so one worker is enough."""

import heapq
import random

from scaler import Client


def merge_sort(client, values):
    if len(values) <= 1000:
        return sorted(values)
    middle = len(values) // 2
    halves = [client.submit(merge_sort, client, half) for half in (values[:middle], values[middle:])]
    return list(heapq.merge(*(half.result() for half in halves)))


values = random.sample(range(10_000), 10_000)

with Client.local(1) as client:
    ordered = client.submit(merge_sort, client, values).result()

print("sorted:", ordered == sorted(values))
