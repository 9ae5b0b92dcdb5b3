"""Runs untrusted commands under bubblewrap.

A `Sandbox` is a private app with one container, its `keeper`. That owns the `jail`, whose first process is the `agent`.
"""

# As in `subprocess`.
PIPE, STDOUT, DEVNULL = -1, -2, -3
# The number of the sandbox's own command, and the status of one that was killed.
MAIN = 0
KILLED = 137

# Of a command in a sandbox that has ended: its status, and for each output, how much had been read and the rest.
Remains = tuple[int, dict[int, tuple[int, bytes]]]
