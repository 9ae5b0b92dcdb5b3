"""Sums up the orders that have been queued, each weekday morning.

scaler run examples/apps/report.py       # once, now, with some orders
scaler deploy examples/apps/report.py    # on its schedule; then `scaler dict items reports`
"""

import collections
import datetime

import scaler

app = scaler.App("sales")
orders = scaler.Queue.from_name("orders", create_if_missing=True)
reports = scaler.Dict.from_name("reports", create_if_missing=True)


@app.function(schedule=scaler.Cron("0 9 * * 1-5", timezone="Europe/London"))
def report() -> dict[str, int]:
    totals: collections.Counter[str] = collections.Counter()
    while batch := orders.get_many(1000, block=False):
        for product, count in batch:
            totals[product] += count
    reports[datetime.date.today()] = dict(totals)
    return dict(totals)


@app.local_entrypoint()
def main() -> None:
    orders.put_many([("tea", 2), ("jam", 1), ("tea", 3)], partition_ttl=7 * 86_400)
    print(report.remote())
