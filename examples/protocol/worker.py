"""A worker manager that imports nothing of scaler's, and is its own one worker.

    SCALER_TOKEN=$(scaler token) python worker.py ADDRESS

Its runtime is `json`: a function is a name, and each input and result is JSON.
"""

import json
import operator
import os
import socket
import sys
import time

from link import Link

FUNCTIONS = {b"add": operator.add, b"multiply": operator.mul}


def run(spec, task):
    if spec.get("runtime") != "json":
        return {"ending": "refused", "detail": {"text": f"this worker runs json, not {spec.get('runtime')}"}}
    start = time.monotonic_ns()
    try:
        result = FUNCTIONS[spec["function"]](*(json.loads(given["value"]) for given in task.get("inputs", [])))
    except Exception as error:
        return {"ending": "raised", "detail": {"text": repr(error)}}
    return {"ending": "returned", "value": json.dumps(result).encode(), "durationNs": time.monotonic_ns() - start}


def main(address):
    link, specs = Link(address, "manager", os.environ["SCALER_TOKEN"]), {}
    link.send(join={"name": f"json-{os.getpid()}", "host": socket.gethostname(), "maxWorkers": 1, "queueSize": 16})
    link.send(capacity={"slots": 1, "prefetch": 16})
    for name, body in link.receive():
        if name == "tasks":
            outcomes = []
            for task in body["tasks"]:
                if "spec" in task:
                    specs[task["specSlot"]] = task["spec"]
                outcomes.append({"id": task["run"], **run(specs[task["specSlot"]], task)})
            link.send(results={"outcomes": outcomes})
        elif name == "recall":
            link.send(returned={"ids": []})  # Whatever it was given has already run.
        elif name in ("shutdown", "retire"):
            break
    link.close()


if __name__ == "__main__":
    main(sys.argv[1])
