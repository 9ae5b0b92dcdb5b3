"""Sends a large table once, for many tasks to read."""

import itertools

from scaler import Client


def total_from(prices, start):
    return sum(prices[f"item-{number}"] for number in range(start, start + 100))


prices = {f"item-{number}": number for number in range(100_000)}

with Client.local() as client:
    sent = client.send_object(prices, name="prices")
    totals = client.map(total_from, itertools.repeat(sent), range(0, len(prices), 100))

print(f"{len(totals)} tasks read one table: total {sum(totals)}")
