"""Futures: waiting, callbacks, awaiting, cancelling and profiles."""

import asyncio
import concurrent.futures
import queue
import time

from stage import cluster, show

from scaler import Client


def negate(value):
    return -value


def linger():
    time.sleep(600)


async def awaited(client):
    return await asyncio.gather(client.submit(negate, 1), client.submit(negate, 2))


def state(future):
    return {"running": future.running(), "done": future.done(), "cancelled": future.cancelled()}


def main(client):
    futures = [client.submit(negate, number) for number in range(5)]
    show("standard", lambda: isinstance(futures[0], concurrent.futures.Future))
    show("as_completed", lambda: sorted(future.result() for future in concurrent.futures.as_completed(futures)))
    show("wait", lambda: [len(group) for group in concurrent.futures.wait(futures)])
    show("distinct ids", lambda: len({bytes(future.task_id) for future in futures}))
    show("finished", lambda: state(futures[0]))
    show("cancel when finished", futures[0].cancel)
    show("profile", lambda: futures[0].profiling_info().duration_s >= 0)
    show("await", lambda: asyncio.run(awaited(client)))

    called = queue.Queue()
    client.submit(negate, 9).add_done_callback(called.put)
    show("callback", lambda: called.get(timeout=30).result())

    slow = client.submit(linger)
    slow.add_done_callback(called.put)
    show("pending", lambda: state(slow))
    show("early profile", slow.profiling_info)
    show("result timeout", lambda: slow.result(timeout=0.1))
    show("exception timeout", lambda: slow.exception(timeout=0.1))
    show("cancel", slow.cancel)
    show("cancel again", slow.cancel)
    show("cancelled", lambda: state(slow))
    show("its callback", lambda: called.get(timeout=30) is slow)
    show("its result", slow.result)
    show("its exception", slow.exception)
    show("afterwards", lambda: client.submit(negate, 1).result())


if __name__ == "__main__":
    with cluster() as address, Client(address=address, profiling=True) as client:
        main(client)
