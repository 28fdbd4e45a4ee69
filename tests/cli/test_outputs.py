"""Whatever stops a command, each file is as it was or is whole."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

import dr_pyomo as dr
from dr_pyomo import outputs
from dr_pyomo.cli.stopping import interruptible

resource = pytest.importorskip("resource")

COMMAND = [sys.executable, "-m", "dr_pyomo"]
SERIES = ["series", "cooler_bypass", "--readings", "h.csv"]
EARLIER = "earlier"


@pytest.fixture
def folder(write, root, tmp_path_factory, monkeypatch):
    """Gives a function that checks that nothing in it, or among the temporary files, has changed."""
    scratch = tmp_path_factory.mktemp("scratch")
    monkeypatch.setenv("TMPDIR", str(scratch))
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    write("h.csv", (root / "cases/cooler_bypass/history.csv").read_bytes())
    write("moving.csv", "".join((root / "cases/cstr/history.csv").read_text().splitlines(keepends=True)[:30]))
    write("long.csv", "t,F1,F2,F3\n" + "".join(f"{second},100,64,36\n" for second in range(100_000)))
    write("out", EARLIER)
    before = sorted(os.listdir())

    def is_unchanged():
        return (sorted(os.listdir()), Path("out").read_text(), os.listdir(scratch)) == (before, EARLIER, [])

    return is_unchanged


@contextmanager
def room_for(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize(
    ("arguments", "room", "place"),
    [
        (["reconcile", "cooler_bypass", "--json", "out"], 1000, "out: "),
        (["reconcile", "cooler_bypass", "--html", "out"], 1000, "out: "),
        (["reconcile", "cooler_bypass", "--xlsx", "out"], 1000, "out: no temporary file"),
        (["reconcile", "hydrogen_network", "--estimator", "wls", "--xlsx", "out"], 9000, "out: no temporary file"),
        ([*SERIES, "--csv", "out"], 1000, "out: "),
        ([*SERIES, "--html", "out"], 1000, "the database says"),
        (["track", "cstr", "--readings", "moving.csv", "--csv", "out", "--events", "events.csv"], 1000, "out: "),
        (["example", "sugar_factory", "new/plant"], 3000, "plant"),
    ],
)
def test_a_full_disk(folder, run, arguments, room, place):
    with room_for(room):
        status, _, err = run(*arguments)
    assert (status, err.count("\n")) == (2, 1) and place in err
    assert folder()


def test_a_full_disk_without_unnamed_files(folder, run, monkeypatch):
    monkeypatch.setattr(outputs, "_DESCRIPTORS", "absent")
    with room_for(1000):
        assert "Make room" in run(*SERIES, "--csv", "out")[2]
    assert folder()
    Path("out").chmod(0o640)
    assert run(*SERIES, "--csv", "out")[0] == 0
    assert len(Path("out").read_text().splitlines()) == 97 and Path("out").stat().st_mode & 0o777 == 0o640


def test_a_full_disk_under_a_long_history(folder, run):
    with room_for(1_000_000):
        status, _, err = run("series", "cooler_bypass", "--readings", "long.csv", "--csv", "out")
    assert status == 2 and "set TMPDIR" in err and folder()


def test_a_report_that_fails_does_not_cost_the_table(folder, run):
    with room_for(900_000):
        status, _, err = run(*SERIES, "--csv", "table.csv", "--html", "out")
    assert status == 2 and err.startswith("out: ")
    assert len(Path("table.csv").read_text().splitlines()) == 97 and Path("out").read_text() == EARLIER


def test_an_output_is_checked_before_the_work(folder, run):
    assert "folder does not exist" in run("study", "cooler_bypass", "--runs", 10**6, "--json", "absent/r.json")[2]
    assert "cannot be written" in run("check", "cooler_bypass", "--json", "x" * 300)[2]
    assert "would be overwritten" in run("series", "cooler_bypass", "--readings", ".", "--csv", "h.csv")[2]
    assert folder()
    assert run("check", "cooler_bypass", "--json", "x" * 250)[0] == 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda number: number.name)
def test_a_signal(folder, write, number):
    is_killed = number == signal.SIGKILL
    if is_killed and sys.platform != "linux":
        pytest.skip("only Linux has files without names")
    rule = "import os\ndef check(period):\n    if period.readings['F1'] < 50:\n        os.kill(os.getpid(), %d)"
    Path("case").mkdir()
    write("case/stop.py", rule % number)
    write("case/h.csv", "t,F1\n" + "".join(f"{second},{250 - second}\n" for second in range(300)))
    case = 'rules = [{ type = "custom", function = "stop.py:check" }]\nvariables.x = {}\n'
    write("case/case.toml", case + 'sensors.F1 = { variable = "x", sigma = 1 }')
    arguments = ["series", "case", "--readings", "case/h.csv", "--csv", "out", *["--html", "page"] * (not is_killed)]
    done = subprocess.run(
        COMMAND + arguments, capture_output=True, text=True, preexec_fn=lambda: signal.signal(2, signal.SIG_DFL)
    )
    told = (-number, "") if is_killed else (128 + number, "Interrupted. No unfinished file was kept.\n")
    assert (done.returncode, done.stderr) == told
    shutil.rmtree("case")
    assert folder()


def test_an_interrupt_that_a_solver_swallows(folder):
    def command():
        with interruptible(), outputs.csv_rows("out"):
            with suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGTERM)
            for _ in range(3000):
                time.sleep(0.01)

    with pytest.raises(SystemExit, match="143"):
        command()
    assert folder()


def test_an_interrupt_within_ipopt_is_no_failed_solve(root, monkeypatch):
    case = dr.load_case(root / "cases/cooler_bypass")
    reconciler = case.reconciler("wls", "ipopt")
    monkeypatch.setattr("casadi.Function.stats", lambda _: {"return_status": "NonIpopt_Exception_Thrown"})
    with pytest.raises(KeyboardInterrupt):
        reconciler.solve(case.readings)


@pytest.mark.parametrize("arguments", [["--help"], ["example"], ["check", "cooler_bypass"], [*SERIES, "--csv", "-"]])
def test_standard_output_that_is_closed(folder, arguments):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(COMMAND + arguments, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "Stopped, because standard output was closed.\n")


@pytest.mark.parametrize("arguments", [["example"], ["check", "cooler_bypass", "--json", "-"]])
def test_standard_output_that_is_full(folder, arguments):
    with open("printed", "w") as file:
        done = subprocess.run(
            COMMAND + arguments,
            stdout=file,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)),
        )
    assert done.returncode == 2 and done.stderr.startswith("standard output: ") and done.stderr.count("\n") == 1
