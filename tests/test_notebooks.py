"""A real kernel shows tables and progress, and survives interrupts."""

import pytest
from jupyter_client.manager import start_new_kernel

from harness import PATIENCE_SECONDS, eventually


class Notebook:
    def __init__(self, directory):
        self.kernel, self._channel = start_new_kernel(cwd=str(directory))

    def start(self, code):
        self._cell = self._channel.execute(code, stop_on_error=False)

    def finish(self):
        """The cell's outputs, by kind."""
        outputs = {"text": ""}
        while True:
            message = self._channel.get_iopub_msg(timeout=PATIENCE_SECONDS)
            content = message["content"] if message["parent_header"].get("msg_id") == self._cell else {}
            if content.get("execution_state") == "idle":
                return outputs
            outputs["text"] += content.get("text", "")
            outputs |= content.get("data", {}) | ({"error": content["ename"]} if "ename" in content else {})

    def run(self, code):
        self.start(code)
        outputs = self.finish()
        assert "error" not in outputs, outputs
        return outputs

    def close(self):
        self._channel.stop_channels()
        self.kernel.shutdown_kernel(now=True)


@pytest.fixture(scope="module")
def notebook(tmp_path_factory):
    directory = tmp_path_factory.mktemp("notebook")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("IPYTHONDIR", str(directory))
        notebook = Notebook(directory)
    try:
        notebook.run("import scaler, time, pathlib; client = scaler.Client.local(1)")
        yield notebook
    finally:
        notebook.close()


def test_a_client_and_a_cluster_show_their_state(notebook):
    table = notebook.run("client.submit(abs, 1).result(); client")["text/html"]
    assert "tcp://127.0.0.1:" in table and "1 of 1" in table and " success" in table
    assert "running" in notebook.run("cluster = scaler.SchedulerClusterCombo(0); cluster")["text/html"]
    left = notebook.run("other = scaler.Client(cluster.get_address()); other.submit(abs, 1)")["text/html"]
    assert "queued" in left
    assert "disconnected" in notebook.run("other.disconnect(); other")["text/html"]
    assert "stopped" in notebook.run("cluster.shutdown(); cluster")["text/html"]


def test_a_future_shows_its_outcome_as_text(notebook):
    assert ">float<" in notebook.run("future = client.submit(float, 1); future.result(); future")["text/html"]
    table = notebook.run("future = client.submit(int, '<script>'); future.exception(); future")["text/html"]
    assert "ValueError" in table and "&lt;script&gt;" in table and "<script>" not in table


def test_a_map_shows_progress_and_a_cell_can_be_run_again(notebook):
    for factor in (2, 3):
        outputs = notebook.run(f"def scale(x): return {factor} * x\nsum(client.map(scale, range(50), progress=True))")
        assert outputs["text/plain"] == str(factor * 1225)
        assert "50/50" in outputs["text"]


@pytest.mark.parametrize("wait", ["client.map(hold, [path] * 3)", "client.get({'a': (hold, path)}, ['a'])"])
def test_an_interrupt_cancels_the_work_and_spares_the_cluster(notebook, wait, tmp_path):
    started = tmp_path / "started"
    notebook.start(f"def hold(path): path.touch(); time.sleep(600)\npath = pathlib.Path({str(started)!r})\n{wait}")
    eventually(started.exists)
    notebook.kernel.interrupt_kernel()
    assert notebook.finish()["error"] == "KeyboardInterrupt"
    assert notebook.run("client.submit(pow, 2, 10).result()")["text/plain"] == "1024"


@pytest.mark.parametrize("mode", ["2", "3"])
def test_tasks_follow_autoreload(notebook, mode):
    text = "RATE = {0}\ndef price(): return RATE, {0}\nclass Model:\n    def value(self): return {0}\n"
    path = f"pathlib.Path('reloaded{mode}.py')"
    notebook.run(f"%load_ext autoreload\n%autoreload {mode}")
    notebook.run(f"{path}.write_text({text.format(1)!r}); import importlib, os; importlib.invalidate_caches()")
    notebook.run(f"import reloaded{mode} as module; from reloaded{mode} import price; model = module.Model()")

    # The last edit changes only a function, which IPython patches without running the module again.
    edits = [text.format(1), text.format(2), text.format(2).replace("RATE, 2", "RATE, 3")]
    for number, (edited, expected) in enumerate(zip(edits, ["1, 1), 1", "2, 2), 2", "2, 3), 2"], strict=True), 1):
        notebook.run(f"{path}.write_text({edited!r}); os.utime({path}, (0, time.time() + 10 * {number}))")
        shown = notebook.run("client.submit(lambda: (price(), model.value())).result()")["text/plain"]
        assert shown == f"(({expected})"
    notebook.run("%autoreload 0")
