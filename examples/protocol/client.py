"""A client that imports nothing of scaler's. It adds up the numbers from 1 to COUNT, as a chain of COUNT tasks.

    SCALER_TOKEN=$(scaler token) python client.py ADDRESS RUNTIME COUNT

RUNTIME is `json` for worker.py, or such as `python3.11` for ordinary workers.
"""

import json
import os
import secrets
import struct
import sys

from blake3 import blake3
from link import Link


class Json:
    add = b"add"

    @staticmethod
    def encode(number):
        return json.dumps(number).encode()

    decode = staticmethod(json.loads)


class Python:
    add = b"\x80\x02coperator\nadd\n)\x86."

    @staticmethod
    def encode(number):
        return struct.pack("<cq", b"l", number)

    @staticmethod
    def decode(data):
        return struct.unpack({b"i": "<i", b"l": "<q"}[data[:1]], data[1:])[0]


def main(address, runtime, count):
    codec = Json if runtime == "json" else Python
    link, identity = Link(address, "client", os.environ["SCALER_TOKEN"]), secrets.randbits(64)
    link.send(open={"client": identity})
    spec = {"client": identity, "tenant": identity, "name": "add", "runtime": runtime, "crashRetries": 3}
    spec |= {"function": codec.add, "hash": blake3(codec.add).digest()}
    for number in range(1, count + 1):
        so_far = {"task": number - 1} if number > 1 else {"value": codec.encode(0)}
        task = {"id": number, "specSlot": 0, "inputs": [so_far, {"value": codec.encode(number)}]}
        link.send(tasks={"tasks": [task | {"spec": spec} if number == 1 else task]})

    totals = {}
    for name, body in link.receive():
        if name == "results":
            for outcome in body["outcomes"]:
                if outcome["ending"] != "returned":
                    link.close()
                    sys.exit(f"task {outcome['id']} ended as {outcome['ending']}: {outcome['detail']['text']}")
                totals[outcome["id"]] = codec.decode(outcome["value"])
            # It follows the last task in the outbox, so no task that reads these is still to be sent after it.
            link.send(release={"ids": [outcome["id"] for outcome in body["outcomes"]]})
        elif name == "shutdown":
            sys.exit("the cluster has been shut down")
        if len(totals) == count:
            break
    link.close()
    print(totals[count])


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]))
