"""Runs users' programs that check themselves, since only a real script has a script's functions and classes."""

import textwrap

from harness import run_script

PRELUDE = """
import warnings
warnings.simplefilter("error", RuntimeWarning)
warnings.filterwarnings("ignore", ".*will not survive a restart")
import scaler
client = scaler.Client()

def call(function, /, *args, **kwargs):
    return client.submit(function, *args, **kwargs).result()

def agrees(function, /, *args):
    remote, local = call(function, *args), function(*args)
    assert remote == local, f"the task gave {remote!r}, not {local!r}"
"""


class Programs:
    def __init__(self, address, directory):
        self._address = address
        self.directory = directory
        directory.mkdir()

    def run(self, source, files=None, before="", **environment):
        """`before` comes ahead of the import of scaler."""
        for name, text in (files or {}).items():
            path = self.directory / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(textwrap.dedent(text))
        whole = textwrap.dedent(before) + PRELUDE + textwrap.dedent(source)
        variables = {"SCALER_ADDRESS": self._address, "PYTHONDONTWRITEBYTECODE": "1", **environment}
        return run_script(whole, self.directory, **variables)

    def hold(self, *arguments, **options):
        """The program ends without an error, and without a warning."""
        ended = self.run(*arguments, **options)
        assert (ended.stderr, ended.returncode) == ("", 0), ended.stderr

    def warnings(self, source, *arguments, **options):
        """The text of each one that the program gets."""
        show = "warnings.simplefilter('always'); warnings.showwarning = lambda text, *_: print(text)\n"
        ended = self.run(show + textwrap.dedent(source) + "\nclient.disconnect()", *arguments, **options)
        assert (ended.stderr, ended.returncode) == ("", 0), ended.stderr
        return ended.stdout.splitlines()
