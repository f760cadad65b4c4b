"""The effect of every flag, through the command line."""

import gzip
import inspect
import json
import logging
import os
import re
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import released
import xarray
from helpers import processes
from helpers.chain_files import DRN, MODELS, MTX, written
from helpers.command_line import BACK, DECAY, FRONT, MODEL, table
from helpers.processes import ROOT
from helpers.reference import Network, exact
from numpy.testing import assert_allclose
from scipy.integrate import quad

import transient_gpu as tg
from transient_gpu.cli import solving, wording

COVERED = set()
# These files test the flags of further questions, for these commands.
ELSEWHERE = {
    "cli/test_questions.py": ("backward", "sweep"),
    "cli/test_waits.py": ("waiting", "staff"),
    "cli/test_querying.py": ("query", "solve"),
    "cli/test_rare_commands.py": ("mean-time", "solve", "sweep"),
    "cli/test_gradient.py": ("gradient",),
    "cli/test_fit_command.py": ("fit",),
    "cli/test_check.py": ("check",),
    "cli/test_first_look.py": ("describe",),
    "driver/test_pieces.py": ("solve",),
}
GENERATOR = Network([FRONT, BACK]).generator()
VARY = "--vary", "front.servers=3,4", "--jobs", 1


def covers(*flags, of=("solve",)):
    """Mark a test as the one of these `flags`, in the commands `of`."""
    COVERED.update((command, flag) for command in of for flag in flags)
    return pytest.mark.parametrize("command", of) if len(of) > 1 else lambda test: test


def shared(*flags):
    return covers(*flags, of=("solve", "sweep"))


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return written(tmp_path, {"m.toml": MODEL})


@pytest.fixture
def call(cli, model, command):
    """Runs `solve`, or else a sweep whose first point is the model itself."""
    return lambda *arguments: cli(command, model, *(VARY if command == "sweep" else ()), *arguments)


def mean_front(times, start=0):
    return exact(GENERATOR, times, start).reshape(-1, 8, 6).sum(axis=2) @ np.arange(8)


def test_every_flag_has_a_test():
    flags = {(command, flag) for command, names in released.flags().items() for flag in names}
    flags = {(command, flag) for command, flag in flags if flag.startswith("-")}
    texts = {name: (ROOT / "tests" / name).read_text("utf-8") for name in ELSEWHERE}
    elsewhere = {
        (command, flag)
        for command, flag in flags
        for name, commands in ELSEWHERE.items()
        if command in commands and f'"{flag}"' in texts[name]
    }
    assert flags - elsewhere <= COVERED <= flags


@covers("--version", of=[""])
def test_version(cli):
    assert cli("--version") == (0, f"{tg.__version__}\n", "")


@covers("--side", of=["check"])
def test_side(cli, machine, monkeypatch):
    shapes = set()
    monkeypatch.setattr(
        "transient_gpu.driver.selftest.compare",
        lambda gpu, chain, repeats: shapes.add(chain.shape) or [],
    )
    assert cli("check", "--side", 9)[0] == 0 and shapes == {(9, 9)}
    monkeypatch.setitem(sys.modules, "cupy", None)
    _, out, err = cli("check", "--side", 9)
    assert "--side has no effect" in err and "--device cpu" in out


@shared("--times")
def test_times_add_up(call):
    found = table(call("--times", "0.5", "--times", "2:3:1")[1])
    assert found["time"][:3].tolist() == [0.5, 2, 3]
    assert_allclose(found["mean front"][:3], mean_front([0.5, 2, 3]), atol=1e-7)


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("0:1:0.5", [0, 0.5, 1]),
        ("1,10,100", [1, 10, 100]),
        ("10,100", [10, 100]),
        ("0:60:15", [0, 15, 30, 45, 60]),
        ("10:30:10", [10, 20, 30]),
        ("1, 500", [1, 500]),
        ("08,09,10", [8, 9, 10]),
        ("1.5,0.05,0", [1.5, 0.05, 0]),
        ("08:30:15", (2, "clock time; .* 8.50417 for hours")),
        ("1,12:30:00", (2, "clock time")),
        ("08:30", (2, "clock time; .* 8.5 for hours")),
        ("17:45", (2, "clock time")),
        ("8:30:15", (0, "read as the range from 8 to 30")),
        ("1,000", (2, "thousands separator")),
        ("0:10,000:500", (2, "thousands separator")),
        ("0,05", (2, "decimal point")),
        ("2,500", (0, "read as 2 numbers")),
        ("10:30:20", (0, "for a clock time")),
        ("12:30:18", (0, "for a clock time")),
        ("10:30:5", [10, 15, 20, 25, 30]),
        ("1e-400", (0, "is read as 0")),
        ("0:1e6:1", (2, "at most 1,000,000")),
        pytest.param("9" * 400, (2, "100 digits"), id="400 digits"),
    ],
)
@pytest.mark.parametrize("place", ["--times", "solve.times", "--vary"])
def test_typed_numbers_are_as_meant_or_get_a_message(cli, model, text, meant, place):
    model.write_text(MODEL.replace("[1, 10]", f'"{text}"' if place == "solve.times" else "1"))
    if place == "--vary":
        code, out, err = cli("sweep", model, "--vary", f"back.arrival_rate={text}", "--jobs", 1)
    else:
        code, out, err = cli("solve", model, *([place, text] if place == "--times" else []))
    if isinstance(meant, list):
        assert next(iter(table(out).values())).tolist() == meant and "warning" not in err
    else:
        assert code == meant[0] and place in err and re.search(meant[1], err)


@shared("--tol")
def test_tol(call):
    loose, tight = (table(call("--method", "rk4", "--tol", tol)[1]) for tol in (1e-3, 1e-10))
    assert tight["error"].max() <= 1e-10 < loose["error"].max() <= 1e-3


@shared("--method", "--device")
def test_method_and_device_in_any_case(call, command, monkeypatch):
    stats = []

    def spy(*arguments, **options):
        stats.append((solution := tg.solve(*arguments, **options)).stats)
        return solution

    monkeypatch.setattr(solving, "solve_chain", spy)
    monkeypatch.setattr("transient_gpu.analysis.sweep.solve", spy)
    found = table(call("--method", "Krylov", "--device", "CPU")[1])
    assert {(ran.method, ran.device) for ran in stats} == {("krylov", "cpu")}
    assert_allclose(found["mean front"][:2], mean_front([1, 10]), atol=1e-7)
    assert call("--device", "CUDA:99")[0] == 5


@covers("--initial")
@pytest.mark.parametrize("text", ["30", "5,0", "(5,0)", "(5, 0)", "[5,0]", "5 0", " [5 0] "])
def test_initial(cli, model, text):
    found = table(cli("solve", model, "--initial", text)[1])
    assert_allclose(found["mean front"], mean_front([1, 10], 30), atol=1e-7)


@pytest.mark.parametrize("text", ["", "(5,0", "(5)", "5,,0", "5;0", "1,000", "0.5,0.5"])
def test_a_bad_initial(cli, model, text):
    code, _, err = cli("solve", model, "--initial", text)
    assert code == 2 and "initial" in err


@covers("--initial")
@pytest.mark.parametrize("text", ["front=5", "back=0, front=5", "front=5 back=0", "front = 5.0"])
def test_initial_by_name(cli, model, text):
    found = table(cli("solve", model, "--initial", text)[1])
    assert_allclose(found["mean front"], mean_front([1, 10], 30), atol=1e-7)


@pytest.mark.parametrize("text", ["frnt=5", "front=", "front=x", "front=8", "front=1,front=2"])
def test_a_bad_initial_by_name(cli, model, text):
    code, _, err = cli("solve", model, "--initial", text)
    assert code == 2 and "initial" in err


@covers("--const", "--label", "--reward", "--target", "--avoid")
def test_parameters_and_expressions(cli, model):
    """With k = 0, each of N molecules lasts for an exponential time."""
    model.write_text(DECAY)
    call, left = ("solve", model, "--times", 1, "--const", "k=0", "--initial", "N=3"), np.exp(-1)
    assert list(table(cli(*call)[1]))[1:-1] == ["mean N", "expected none", "expected cost"]
    found = table(cli(*call, "--label", "N > 2", "--reward", "max(2 * N, 0)")[1])
    assert_allclose(found["expected N > 2"], left**3, atol=1e-8)
    assert_allclose(found["expected max(2 * N, 0)"], 6 * left, atol=1e-7)
    assert_allclose(table(cli(*call, "--target", "N < 3")[1])["probability"], 1 - left**3)
    assert table(cli(*call, "--target", "none", "--avoid", "N == 1")[1])["probability"] == [0]
    assert "did you mean 'k'" in cli("solve", model, "--times", 1, "--const", "K=1")[2]


@covers("--accumulate")
@pytest.mark.parametrize("lowest", [0, -3])
def test_accumulate_goes_by_the_values_of_variables(cli, model, lowest):
    text = DECAY.partition("[labels]")[0].replace("[0, inf]", f"[{lowest}, inf]")
    model.write_text(text.replace('rate = "N"', 'rate = "max(N, 0)"'))
    found = table(cli("solve", model, "--times", 1, "--accumulate")[1])
    assert_allclose(found["accumulated N"], 4 - 2 * (1 - np.exp(-1)), atol=1e-6)


def test_a_pointer_stays_under_its_place(cli, model):
    lines = cli("solve", model, "--reward", "1 + max_states")[2].splitlines()
    assert lines[-2:] == ["    1 + max_states", "        ^ column 5"]


@covers("--label", "--reward", "--accumulate")
def test_labels_and_rewards(cli, tmp_path):
    """From state 0 to the absorbing state 2, the chain spends 4 in state 0 and 8/3 in state 1."""
    arguments = "solve", written(tmp_path, MODELS["drn"]), "--times", "0,1000", "--initial", 0
    found = table(cli(*arguments, "--label", "!down")[1])
    assert list(found) == ["time", "expected !down", "error"]
    assert_allclose(found["expected !down"], [1, 0], atol=1e-8)
    found = table(cli(*arguments, "--reward", "pay", "--accumulate")[1])
    assert list(found) == ["time", "expected pay", "accumulated pay", "error"]
    assert_allclose(found["accumulated pay"], [0, 5 * 4 + 1.5 * 8 / 3], rtol=1e-5)
    assert "--reward is 'pya'" in cli(*arguments, "--reward", "pya")[2]
    assert "--label is 'pay'" in cli(*arguments, "--label", "pay")[2]


def test_a_label_and_a_reward_of_one_name(cli, tmp_path):
    path = written(tmp_path, {"m.drn": DRN.replace("pay", "down")})
    for flags, value in [(["--label"], 0), (["--reward"], 1.5), (["--label", "--reward"], 1.5)]:
        _, out, err = cli("solve", path, "--times", 0, *(f"{flag}=down" for flag in flags))
        assert table(out)["expected down"] == value
        assert ("as a label and as a reward" in err) == (len(flags) == 2)


def test_accumulate_integrates_the_means_by_default(cli, model):
    found = table(cli("solve", model, "--times", 2, "--accumulate")[1])
    assert_allclose(found["accumulated front"], quad(lambda t: mean_front(t)[0], 0, 2)[0], 1e-7)


@covers("--target", "--avoid")
def test_target_and_avoid(cli, tmp_path):
    arguments = "solve", written(tmp_path, MODELS["drn"]), "--times", "inf", "--initial", 0
    for extra, value in [((), 1), (("--avoid", "init"), 0.25 / 2.25)]:
        found = table(cli(*arguments, "--target", "down", *extra)[1])
        assert found["probability"] == pytest.approx(value)
    assert "--target is 'up'" in cli(*arguments, "--target", "up")[2]
    assert "--avoid is 'up'" in cli(*arguments, "--target", "down", "--avoid", "up")[2]


@shared("--output")
def test_output(call, model):
    assert call("--output", "r.json")[0] == 0
    saved = json.loads(model.with_name("r.json").read_text())["measures"]
    assert_allclose(saved["mean front"][:2], mean_front([1, 10]), atol=1e-7)


@covers("--probabilities", "--no-probabilities")
def test_probabilities(cli, model):
    for flag, kept in [("--probabilities", True), ("--no-probabilities", False)]:
        assert "warning" not in cli("solve", model, flag, "--output", "r.nc")[2]
        assert ("probabilities" in xarray.load_dataset("r.nc")) == kept


@covers("--plot")
def test_plot(cli, model):
    assert cli("solve", model, "--plot", "r.svg")[0] == 0
    assert "Joint distribution" in model.with_name("r.svg").read_text()


@shared("--checkpoint")
def test_checkpoint(call, monkeypatch):
    first = table(call("--checkpoint", "c")[1])
    monkeypatch.setattr("transient_gpu.methods.auto.Auto.advance", None)
    code, out, err = call("--checkpoint", "c")
    assert code == 0, err
    assert_allclose(table(out)["mean front"], first["mean front"])
    assert call("--checkpoint", "c", "--quiet") == (0, "", "")


@covers("--checkpoint-seconds")
def test_checkpoint_seconds(cli, model, monkeypatch):
    saves, replace = [], os.replace
    monkeypatch.setattr(os, "replace", lambda old, new: saves.append(new) or replace(old, new))
    for seconds in (0, 1000):
        arguments = "--checkpoint", f"c{seconds}", "--checkpoint-seconds", seconds
        assert cli("solve", model, "--times", "1:9:1", *arguments)[0] == 0
    counts = Counter(Path(path).parent.name for path in saves)
    assert counts["c0"] > counts["c1000"] == 1


@covers("--const")
@pytest.mark.parametrize("texts", [["N=2,lam=0.5,on=true"], ["N=2", "lam = 1/2, on=true"]])
def test_const(cli, tmp_path, texts):
    pytest.importorskip("stormpy")
    source = """ctmc const int N; const double lam; const bool on;
        module m n : [0..N]; [] on & n < N -> lam : (n' = n + 1); endmodule label "done" = n = N;"""
    arguments = "solve", written(tmp_path, {"m.sm": source}), "--times", 2, "--label", "done"
    code, out, err = cli(*arguments, *(f"--const={text}" for text in texts))
    assert code == 0, err
    assert table(out)["expected done"] == pytest.approx(1 - 2 / np.e)
    err = cli(*arguments)[2]
    assert "--const" in err and "constants=" not in err


@covers("--orientation")
def test_orientation(cli, tmp_path):
    header = "%%MatrixMarket matrix coordinate real general\n2 2 2\n"
    arguments = "solve", written(tmp_path, {"m.mtx": header + "1 2 1\n2 1 3\n"}), "--times", "inf"
    for orientation, value in [("rows", 0.75), ("columns", 0.25)]:
        found = table(cli(*arguments, "--orientation", orientation)[1])
        assert found["state 0"] == pytest.approx(value)
    assert "pass --orientation rows if" in cli(*arguments)[2]


@covers("--diagonal")
def test_diagonal(cli, tmp_path):
    text = (
        "%%MatrixMarket matrix coordinate real general\n2 2 4\n1 1 -1.5\n1 2 1\n2 1 2\n2 2 -2.5\n"
    )
    arguments = "solve", written(tmp_path, {"m.mtx": text}), "--times", 2
    assert "--diagonal leak" in cli(*arguments)[2]
    assert table(cli(*arguments, "--diagonal", "leak")[1])["state 2"] == pytest.approx(1 - 1 / np.e)
    rebuilt = table(cli(*arguments, "--diagonal", "rebuild")[1])
    assert rebuilt["state 0"] == pytest.approx(2 / 3 + np.exp(-6) / 3)


@covers("--verbose")
def test_verbose(cli, model):
    assert re.search(r"\[ *[\d.]+ s\] auto: squaring, since", cli("solve", model, "--verbose")[2])
    assert "auto:" not in cli("solve", model)[2]


@covers("--verbose", of=("sweep",))
@pytest.mark.parametrize("jobs", [1, 2])
def test_a_verbose_sweep(model, jobs):
    done = processes.run(
        processes.command(
            "sweep", model, "--vary", "front.servers=1,2", "--jobs", jobs, "--verbose"
        )
    )
    assert done.stderr.count("auto: squaring") == 2


@covers("--ctmc")
def test_ctmc(cli, tmp_path):
    arguments = "solve", written(tmp_path, {"m.tra": "2 2\n0 1 1\n1 1 1\n"}), "--times", 1
    arguments += "--initial", 0
    assert cli(*arguments)[2].endswith("pass --ctmc\n")
    assert table(cli(*arguments, "--ctmc")[1])["state 0"] == pytest.approx(1 / np.e)


@covers("--max-states", "--max-bytes")
@pytest.mark.parametrize(("name", "text", "states"), [("m.mtx", MTX, 3), ("m.toml", MODEL, 48)])
def test_limits_on_reading(cli, tmp_path, name, text, states):
    path = written(tmp_path, {name: text + "\n" * 1000}, lambda t: gzip.compress(t.encode()), ".gz")
    for flag, needed in [("--max-states", states), ("--max-bytes", len(text) + 1000)]:
        assert cli("solve", path, "--times", 1, flag, needed)[0] == 0
        code, _, err = cli("solve", path, "--times", 1, flag, needed - 1)
        assert code == 2 and f"raise {flag}" in err


@shared("--quiet")
def test_quiet(call, model, monkeypatch):
    def noisy(*arguments, **options):
        logging.getLogger("transient_gpu.driver.checkpoint").warning("saved it")
        return tg.solve(*arguments, **options)

    monkeypatch.setattr(solving, "solve_chain", noisy)
    monkeypatch.setattr("transient_gpu.analysis.sweep.solve", noisy)
    monkeypatch.setattr("transient_gpu.support.progress._QUIET_SECONDS", 0)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    assert call("--quiet", "--output", "r.csv") == (0, "", "")
    assert "mean front" in model.with_name("r.csv").read_text()
    assert "transient-gpu: saved it" in call()[2]
    assert "the results go nowhere" in call("--quiet")[2]


@shared("--mpi", "--no-mpi")
def test_insisting_on_mpi_and_opting_out(call, monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    code, _, err = call("--mpi")
    assert code == 2 and "mpi4py does not load" in err
    assert "works alone" in call()[2] and "works alone" not in call("--no-mpi")[2]
    monkeypatch.setenv("TRANSIENT_GPU_MPI", "0")
    code, _, err = call()
    assert code == 0 and "works alone" not in err


@covers("--vary", of=["sweep"])
def test_vary(cli, model):
    found = table(cli("sweep", model, *VARY, "--vary", "front.arrival_rate=0,5", "--times", 1)[1])
    assert found["front.servers"].tolist() == [3, 3, 4, 4]
    assert_allclose(found["mean front"][:3], [0, *mean_front(1), 0], atol=1e-7)


@covers("--jobs", of=["sweep"])
def test_jobs(cli, model, monkeypatch):
    """Only this process loses its solver, so the points succeed if others solve them."""
    monkeypatch.delattr("transient_gpu.analysis.sweep.solve")
    codes = [cli("sweep", model, *VARY[:2], "--jobs", jobs)[0] for jobs in (0, 1, 2)]
    assert codes == [2, 7, 0]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--tol", 1e-3, "--tol=1e-9"], "--tol is given 2 times"),
        (["--output", "a.csv", "--output", "b.csv"], "--output is given 2 times"),
        (["--probabilities", "--no-probabilities", "--output", "r.nc"], "is given 2 times"),
        (["--max-states", 0], "--max-states has no effect"),
        (["--max-bytes", 0], "--max-bytes has no effect"),
        (["--target", ""], "--target has no effect"),
        (["--orientation", ""], "--orientation has no effect"),
        (["--no-probabilities", "--output", "r.csv"], "--no-probabilities has no effect"),
        (["--probabilities", "--target", "back:full"], "--probabilities has no effect"),
        (["--checkpoint-seconds", 60], "--checkpoint-seconds has no effect"),
        (["--accumulate"], "--accumulate has no effect"),
    ],
)
def test_nothing_is_silently_ignored(cli, model, arguments, words):
    path = written(model.parent, {"m.mtx": MTX}) if arguments == ["--accumulate"] else model
    code, _, err = cli("solve", path, "--times", 1, *arguments)
    assert code == 0 and words in err


@pytest.mark.parametrize(
    ("message", "reworded"),
    [
        ("pass keep_probabilities=False, or", "pass --no-probabilities, or"),
        ("or use device='cpu'", "or use --device cpu"),
        ("reach tol=1.5e-14; loosen tol.", "reach --tol 1.5e-14; loosen tol."),
        ("pass initial (--initial), or", "pass --initial, or"),
        ("pass constants={'N': ...} (--const N=...)", "pass --const N=..."),
        ("the file's checkpoint_seconds is -1", "the file's --checkpoint-seconds is -1"),
        ("an option for a .drn file is 'constants'", "an option for a .drn file is --const"),
        ('row 0 leaks; pass diagonal="leak"', "row 0 leaks; pass --diagonal leak"),
        ('it is full; pass when_full="lose" to it', "it is full; correct the model's file"),
        ("max_states.tra, runs/tol=1/m.toml: no label 'a max_bytes' or 'ctmc'", None),
    ],
)
def test_advice_names_flags(message, reworded):
    assert wording.with_flags(message) == (reworded or message)


def test_each_reworded_argument_and_its_flag_exist():
    arguments = " ".join([*inspect.signature(tg.solve).parameters, tg.load.__doc__])
    assert all(argument in arguments for argument in wording.FLAGS)
    assert set(wording.FLAGS.values()) <= set(released.flags()["solve"])


def test_too_many_distributions_advises_a_flag(cli, model):
    model.write_text(re.sub("capacity = .", "capacity = 1e7", MODEL))
    code, _, err = cli("solve", model, "--output", "r.nc")
    assert code == 4 and "--no-probabilities" in err and "keep_probabilities" not in err


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["--times", "1,500", "--times", "2"], 0, "read as 2 numbers"),
        (["--times", "1e400"], 0, "is read as inf"),
        (["--checkpoint", ""], 0, "--checkpoint has no effect"),
        (["--ctmc"], 2, "--ctmc is not an option for a .toml file"),
    ],
)
def test_a_doubtful_flag_is_explained(cli, model, arguments, code, words):
    found, _, err = cli("solve", model, *arguments)
    assert found == code and words in err
    assert os.listdir() == ["m.toml"]


def test_a_doubtful_network_is_refused(cli, model):
    text = 'network = {kind = "free"}\n'
    text += "queue = [{arrival_rate = 1, service_rate = 1, capacity = 200_000_000}]\n"
    model.write_text(text)
    assert "more than 200,000,000 states" in cli("solve", model, "--max-states", 200_000_000)[2]
    model.write_text(text + "schedule = [{start = 1, zz = {}}]")
    assert "the queue is 'zz'" in cli("solve", model)[2]


def test_doubtful_rows_get_advice_without_python():
    advice = wording.with_flags('pass diagonal="leak" to SparseChain if it leaks')
    assert advice == "pass --diagonal leak if it leaks"
