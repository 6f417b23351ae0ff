"""What the command prints and returns. Nothing here needs Spark."""

import os
import pty
import subprocess
import sys

import pytest

from atlas_spark import InputError
from atlas_spark.cli.main import job, main
from tests.sales import flags, steady_sales


@pytest.fixture
def sales(tmp_path):
    steady_sales().assign(sales=2.5).to_csv(tmp_path / "sales.csv", index=False)
    return tmp_path / "sales.csv"


def test_check_says_what_it_understood(sales, capsys):
    assert main(["check", "--sales", str(sales)]) == 0
    out, err = capsys.readouterr()
    facts = {name: value.strip() for name, value in (line.split(":", 1) for line in out.splitlines())}
    assert facts["calendar"] == "40 weeks from 2021-01-01 to 2021-10-01"
    assert (facts["rows"], facts["stores"], facts["products"], facts["total sales"]) == ("1,200", "6", "5", "3,000.00")
    assert "WARNING The sales are stale" in err
    assert "\x1b" not in out + err


def test_bad_input_gets_one_message_and_nothing_is_written(sales, tmp_path, capsys):
    sales.write_text(sales.read_text() + "s00,p00,2021-10-08,12.5o\n")
    assert main(["forecast", *flags(sales=sales, output=tmp_path / "out")]) == 2
    err = capsys.readouterr().err
    assert err.splitlines()[-1].startswith(f'error: {sales}, line 1202: "12.5o"')
    assert "Traceback" not in err
    assert not (tmp_path / "out").exists()


def test_exit_codes_tell_causes_apart(sales, tmp_path, monkeypatch, capsys):
    assert main(["forecast", f"--sales={sales}"]) == 2
    assert main(["forecast", *flags(sales=sales, output=sales / "below-a-file")]) == 3
    assert main(["check", *flags(sales=sales, fail_on="stale")]) == 5
    monkeypatch.setattr("atlas_spark.workflows.forecast.pack", lambda *_: 1 / 0)
    assert main(["check", *flags(sales=sales, log_file=tmp_path / "run.log")]) == 1
    assert "Traceback" not in capsys.readouterr().err
    assert "ZeroDivisionError" in (tmp_path / "run.log").read_text()


def test_without_torch_the_extra_is_named_before_any_work(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "torch", None)
    assert main(["forecast", *flags(sales="missing.csv", output=tmp_path, temporal="lstm")]) == 4
    assert "lstm" in capsys.readouterr().err


def test_the_job_entry_returns_on_success_and_raises_on_failure(sales):
    assert job(["check", f"--sales={sales}"]) is None
    with pytest.raises(InputError):
        job(["check", "--sales=missing.csv"])


def test_help_imports_nothing_heavy():
    program = "import sys, contextlib; from atlas_spark.cli.main import main\n"
    program += "with contextlib.suppress(SystemExit): main(['forecast', '--help'])\n"
    program += "print(sorted({'numpy', 'pandas', 'pyarrow', 'pyspark'} & set(sys.modules)))"
    out = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert "--region-prefix" in out
    assert out.endswith("[]\n")


def test_a_terminal_gets_live_progress(sales):
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "atlas_spark", "check", f"--sales={sales}"]
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, env={**os.environ, "TERM": "xterm"}):
        shown = b""
        while b"total sales" not in shown and b"error" not in shown:
            shown += os.read(screen, 4096)
    assert b"\x1b[" in shown
    assert b"Pack" in shown
    assert b"INFO" not in shown
