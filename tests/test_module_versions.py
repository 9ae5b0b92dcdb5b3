"""Tasks have local modules as the program has them: their version, their settings and their data."""

import os
import textwrap

import pytest

from harness import with_private_directory
from programs import Programs

pytestmark = pytest.mark.every_python

PRICING = """
    RATE, LIMITS = {0}, {{"low": {0}}}
    def helper(): return {0}
    def price(): return helper(), RATE, dict(LIMITS), Model.level, model.depth
    class Model:
        level = {0}
        def __init__(self): self.depth = {0}
    model = Model()
"""
FILES = {"pricing.py": PRICING.format(1)}


def edit(version):
    return f"__import__('pathlib').Path('pricing.py').write_text({textwrap.dedent(PRICING.format(version))!r})"


def test_an_edit_counts_only_once_the_module_is_reloaded(programs):
    source = f"""
        import importlib, pricing
        {edit(2)}
        assert call(pricing.price)[0] == 1
        for _ in range(2):
            importlib.reload(pricing)
            agrees(pricing.price)
            agrees(lambda model: (model.level, pricing.helper()), pricing.Model())
            {edit(1)}
    """
    programs.hold(source, FILES)


def test_a_file_that_was_edited_before_scaler_was_imported(programs):
    source = "assert call(lambda: (pricing.helper(), pricing.RATE, pricing.Model.level)) == (1, 1, 1)"
    programs.hold(source, FILES, before=f"import pricing\n{edit(2)}")


def test_a_reload_that_python_answers_from_its_cache(programs):
    source = f"""
        import importlib, os, pricing
        before = os.stat("pricing.py")
        {edit(2)}
        os.utime("pricing.py", ns=(before.st_atime_ns, before.st_mtime_ns))
        importlib.reload(pricing)
        agrees(lambda: (pricing.helper(), pricing.RATE))
    """
    programs.hold(source, FILES, PYTHONDONTWRITEBYTECODE="")


@pytest.mark.parametrize("before", ["", "import pricing"], ids=["imported after scaler", "imported before"])
def test_what_the_program_assigns_in_a_module_travels(programs, before):
    source = """
        import functools, pricing
        def wrapper(original): return functools.wraps(original)(lambda: original() + 10)
        changes = '''
            pricing.RATE = 2
            pricing.LIMITS["low"] = 2
            pricing.Model.level = 2
            pricing.model.depth = 2
            pricing.helper.__code__ = (lambda: 2).__code__
            pricing.helper = wrapper(pricing.helper)
            pricing.RATE = 1
        '''
        for change in changes.strip().splitlines():
            exec(change.strip())
            agrees(pricing.price)
            agrees(pricing.helper)
            assert call(lambda: scaler.Client().submit(pricing.price).result()) == pricing.price()
            assert client.spawn(pricing.price).get() == pricing.price()
    """
    programs.hold(source, FILES, before=before)


def test_a_setting_that_is_read_by_a_computed_name_travels(programs):
    source = """
        import pricing, tools
        for pricing.RATE in (2, 3):
            agrees(lambda name: tools.read(pricing, name), "RATE")
            agrees(getattr, pricing, "RATE")
            agrees(lambda name: pricing.__dict__[name], "RATE")
    """
    programs.hold(source, FILES | {"tools.py": "def read(module, name): return getattr(module, name)"})


def test_a_module_that_imports_scaler_itself_has_its_settings_followed(programs):
    files = {"pricing.py": "    import scaler" + PRICING.format(1)}
    programs.hold("pricing.model.depth = 5; agrees(pricing.price)", files, before="import pricing")


def test_a_setting_from_before_scaler_was_imported_travels(programs):
    before = "import pricing; pricing.RATE = pricing.LIMITS['low'] = pricing.NEW = 3"
    programs.hold("agrees(pricing.price); agrees(lambda: pricing.NEW)", FILES, before=before)


def test_a_setting_that_cannot_travel_draws_one_warning_if_the_task_can_reach_it(programs):
    source = """
        import threading, pricing
        pricing.RATE, pricing.LIMITS = threading.Lock(), {"low": bytes(2 << 20)}
        assert call(pricing.helper) == 1
        print("reached")
        assert [call(lambda: pricing.price()[1:3]), call(pricing.price)[1:3]] == [(1, {"low": 1})] * 2
    """
    reached, limits, rate = programs.warnings(source, FILES)
    assert reached == "reached"
    assert limits.startswith("pricing.LIMITS has changed") and "more than 1 MiB" in limits
    assert rate.startswith("pricing.RATE has changed") and "Client(initializer=...)" in rate


def test_a_module_that_set_itself_up_in_the_program_does_so_again_on_the_worker(programs):
    module = """
        import threading
        _lock, _users = None, 0
        def use():
            global _lock, _users
            _lock, _users = _lock if _users else threading.Lock(), _users + 1
            return _lock.locked()
    """
    assert len(programs.warnings("import lazy; lazy.use(); assert call(lazy.use) is False", {"lazy.py": module})) == 2


def test_work_that_a_module_does_once_is_done_on_the_worker_too(programs):
    module = """
        import mimetypes, types
        ready, _done, _state, _cache = False, set(), types.SimpleNamespace(ready=False), {}
        def add(suffix): mimetypes.add_type("a/b", suffix)
        def guess():
            global ready
            if not ready:
                add(".flag"); ready = True
            if ".set" not in _done:
                add(".set"); _done.add(".set")
            if not _state.ready:
                add(".attribute"); _state.ready = True
            return [mimetypes.guess_type(f"x.{name}") for name in ("flag", "set", "attribute")]
    """
    texts = programs.warnings("import once; once.guess(); agrees(once.guess)", {"once.py": module})
    assert sorted(text.split()[0] for text in texts) == ["once._done", "once._state.ready", "once.ready"]


REGISTRY = {
    "registry.py": """
        import importlib
        PLUGINS = []
        def load(name):
            importlib.import_module(name)
            return list(PLUGINS)
    """,
    "plugin.py": "import registry; registry.PLUGINS.append('plugin')",
}


@pytest.mark.parametrize("change", ["registry.load('plugin')", "registry.PLUGINS.append('own')"])
def test_a_tasks_import_that_adds_to_a_setting_draws_a_warning(programs, change):
    source = f"import registry\nif False:\n    import plugin\n{change}\ncall(registry.load, 'plugin')"
    (text,) = programs.warnings(source, REGISTRY)
    assert text.startswith("a task imported plugin, which changed registry.PLUGINS")


def test_a_plugin_that_only_the_worker_finds_draws_that_warning_too(programs):
    source = """
        import registry
        registry.PLUGINS.append("own")
        with scaler.Client.local(1) as local:
            local.submit(registry.load, "plugin").result()
    """
    (text,) = programs.warnings(source, REGISTRY)
    assert text.startswith("a task imported plugin, which changed registry.PLUGINS")


def test_a_plugin_that_the_program_and_the_function_both_import_is_registered_once(programs):
    source = """
        import registry, plugin
        def load():
            import plugin
            return registry.load("plugin")
        registry.PLUGINS.append("own")
        agrees(load)
    """
    programs.hold(source, REGISTRY)


def test_only_the_items_that_the_program_has_changed_replace_the_workers(programs):
    source = """
        import pricing
        def start(): pricing.LIMITS["connection"] = pricing.model.connection = "open"
        def look(): return pricing.LIMITS, vars(pricing.model)
        own = scaler.Client(initializer=start)
        for pricing.LIMITS["high"] in (2, 3):
            pricing.model.depth = 5
            assert own.submit(look).result() == tuple(each | {"connection": "open"} for each in look())
        del pricing.LIMITS["low"]
        agrees(look)
    """
    programs.hold(source, FILES)


def test_a_function_from_an_earlier_task_has_the_settings_too(programs):
    source = """
        import pricing
        found = client.submit(lambda: pricing.price)
        pricing.RATE = 2
        assert call(lambda price: price(), found) == pricing.price()
    """
    programs.hold(source, FILES)


def test_modules_are_imported_in_the_programs_order(programs):
    files = {
        "first.py": "BASE = 1\nimport second\ndef total(): return second.value()",
        "second.py": "import first\nBASE = first.BASE\nfrom first import BASE\ndef value(): return first.BASE",
        "plugins.py": "class Base: pass",
        "plugin.py": "import plugins\nclass Fast(plugins.Base): pass",
    }
    source = """
        import first, second, plugin, plugins
        class Own(plugins.Base): pass
        agrees(second.value)
        agrees(lambda: [kind.__name__ for kind in plugins.Base.__subclasses__()])
    """
    programs.hold(source, files)


def test_an_import_that_gives_the_worker_another_value_draws_a_warning(programs):
    files = {"settings.py": "import os\nMODE, OTHER = os.environ.get('MODE'), os.getpid()\ndef mode(): return MODE"}
    (text,) = programs.warnings("import settings; call(settings.mode); call(lambda: settings.MODE)", files, MODE="fast")
    assert text.startswith("settings.MODE is 'fast' in the program")


def test_importing_one_more_module_keeps_the_workers_modules(programs):
    source = """
        import pricing
        call(lambda: pricing.LIMITS.update(low=9))
        sent = client.send_object([pricing.Model() for _ in range(20_000)])
        check = lambda models: (isinstance(models[0], pricing.Model), pricing.LIMITS["low"])
        assert call(check, sent) == (True, 9)
        assert call(__import__("plugin").one) == 1
        assert call(check, sent) == (True, 9)
    """
    programs.hold(source, FILES | {"plugin.py": "def one(): return 1"})


def test_the_next_client_gets_untouched_modules_without_importing_them_again(programs):
    source = """
        import pricing
        def run(function):
            with scaler.Client() as new:
                return new.submit(function).result()
        assert len({run(lambda: id(pricing.model)) for _ in range(4)}) < 4
        mark = lambda: pricing.LIMITS.setdefault("marks", []).append(1) or pricing.price()[2]
        assert [run(mark), run(mark)] == [{"low": 1, "marks": [1]}] * 2
    """
    programs.hold(source, FILES)


DESK = {
    "desk/__init__.py": """
        import importlib.resources, pathlib, pkgutil
        HERE = pathlib.Path(__file__).parent
        def survey():
            return (
                sorted(path.name for path in HERE.glob("*/*.csv")),
                importlib.resources.files("desk.data").joinpath("a.csv").read_text(),
                pkgutil.get_data("desk", "data/a.csv"),
                sorted(module.name for module in pkgutil.iter_modules(__path__)),
            )
    """,
    "desk/plugin.py": "",
    "desk/data/a.csv": "1",
    "desk/.env": "KEY=secret",
}


def test_a_worker_that_sees_a_packages_directory_uses_it(programs):
    programs.hold("import desk; agrees(desk.survey); agrees(lambda: desk.HERE)", DESK)


@pytest.fixture
def elsewhere(cluster, tmp_path):
    """Programs whose worker cannot see their files."""
    if os.geteuid() != 0:
        pytest.skip("mount namespaces need root")
    programs = Programs(cluster.address, tmp_path / "project")
    (tmp_path / "scratch").mkdir()
    cluster.scheduler()
    programs.manager = cluster.manager(
        prefix=with_private_directory(programs.directory), TMPDIR=str(tmp_path / "scratch")
    )
    return programs


def test_a_packages_data_reaches_another_machine_and_is_removed_there(elsewhere, tmp_path):
    source = """
        import desk
        agrees(desk.survey)
        assert not call(lambda: (desk.HERE / ".env").exists())
        (desk.HERE / "data/b.csv").write_text("2")
        (desk.HERE / "data/a.csv").write_text("3")
        agrees(lambda: desk.survey())
    """
    elsewhere.hold(source, DESK)
    assert os.listdir(tmp_path / "scratch")

    elsewhere.manager.process.terminate()
    elsewhere.manager.exit_status()
    assert os.listdir(tmp_path / "scratch") == []


def test_a_tasks_own_processes_find_local_modules_on_another_machine(elsewhere):
    source = """
        import multiprocessing, pricing
        def task():
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                return pool.apply(pricing.helper)
        assert call(task) == 1
    """
    elsewhere.hold(source, FILES)


def test_data_past_the_limit_draws_a_warning_on_another_machine(elsewhere):
    (text,) = elsewhere.warnings("import desk; call(lambda: desk.HERE)", DESK | {"desk/big.bin": "x" * (17 << 20)})
    assert text.startswith("the package desk has more data than travels with tasks")
