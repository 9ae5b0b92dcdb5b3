"""Objects, `clear`, `disconnect` and `shutdown`."""

import time

from stage import cluster, show

from scaler import Client


def total(values):
    return sum(values)


def linger():
    time.sleep(600)


def main(address):
    show("no address", Client)
    with Client(address=address) as client:
        show("identity", lambda: isinstance(client.identity, bytes))
        numbers = client.send_object([1, 2, 3], name="numbers")
        show("name", lambda: numbers.name)
        show("reference", lambda: client.submit(total, numbers).result())
        show("as a keyword", lambda: client.submit(total, values=numbers).result())
        show("in a map", lambda: client.map(total, [numbers, [4]]))
        show("hashable", lambda: len({numbers, numbers}))
        finished, pending = client.submit(total, [5]), client.submit(linger)
        finished.result()
        client.clear()
        show("finished before clear", finished.result)
        show("pending at clear", pending.cancelled)
        show("reference after clear", lambda: client.submit(total, numbers).result())
        show("afterwards", lambda: client.submit(total, [6]).result())
        pending = client.submit(linger)
    show("pending at disconnect", pending.cancelled)
    show("disconnect again", client.disconnect)
    show("submit when disconnected", lambda: client.submit(total, [1]))
    with Client(address=address) as client:
        show("protected shutdown", client.shutdown)


if __name__ == "__main__":
    with cluster() as address:
        main(address)
    with cluster(protected=False) as address:
        client = Client(address=address)
        show("before shutdown", lambda: client.submit(total, [1]).result())
        show("shutdown", client.shutdown)
