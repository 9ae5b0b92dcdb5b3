"""Stands before a command of Slurm's, to record its calls and to give it `--clusters` without an accounting database.

    slurm_front.py DIRECTORY COMMAND [ARGUMENT...]

The cluster NAME is the real Slurm of DIRECTORY/NAME.conf.
"""

import os
import subprocess
import sys
from pathlib import Path

directory, command, *given = sys.argv[1:]
name = Path(command).name
with Path(directory, "calls").open("a") as calls:
    print(name, file=calls)

arguments, cluster = [], None
for argument in given:
    if argument.startswith("--clusters="):
        cluster = argument.removeprefix("--clusters=")
        os.environ["SLURM_CONF"] = f"{directory}/{cluster}.conf"
    else:
        arguments.append(argument)

ended = subprocess.run([command, *arguments], stdout=subprocess.PIPE, text=True)
print(f"{ended.stdout.strip()};{cluster}\n" if name == "sbatch" and cluster else ended.stdout, end="")
sys.exit(ended.returncode)
