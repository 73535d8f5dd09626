"""No command costs its user a file."""

import gzip
import os
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import pytest
import reference
from command import IN_A_PROCESS

import jaguar

X, y = reference.make_data()
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full, /dev/stdout and signals")
WRITERS = {
    "train": "train data {}",
    "plot": "train data --plot {}",
    "predict": "predict data model {}",
    "probability": "predict data model {} --probability",
    "decision": "predict data model {} --decision",
    "export": "export model {}",
    "compare": "compare data --estimator jaguar --max-evals 40 --seeds 1 --csv {}",
}
PRECIOUS = {
    "csv": b"1,0.5,3\n-1,2,4\n",
    "table": b"1 0.5 3 7\n-1 2 4 7\n",
    "words": b"spam 1:2\nham 3:1\n",
    "header": b"2\n1\n1 1:2\n",
    "gzip": gzip.compress(b"1 1:2\n"),
    "zstandard": b"\x28\xb5\x2f\xfd\x04\x58\x31\x00\x00",
    "notes": b"labels to check\nmilk\n",
    "utf-16": "1 1:2\n".encode("utf-16"),
}


@pytest.fixture(autouse=True)
def files(command):
    jaguar.save_libsvm("data", X, y)
    jaguar.fit(X, [0, 1, 2] * 20, tol=0.1).save("model")


@pytest.mark.parametrize("writer", WRITERS)
def test_an_output_replaces_only_an_empty_file_or_its_own_kind(command, writer):
    path = Path("out.svg")
    line = WRITERS[writer].format(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", "1 1:2\n")
    for content in (path.read_bytes(), *PRECIOUS.values()):
        path.write_bytes(content)
        status, out, err = command(line)
        assert (status, out, path.read_bytes()) == (1, "", content)
        assert "out.svg" in err
        assert "--force" in err
    assert command(f"{line} --force").status == 0
    assert command(line).status == 0
    path.write_bytes(b"")
    assert command(line).status == 0
    assert path.stat().st_size


def test_one_commands_output_is_not_anothers(command):
    command("train data --checkpoint run")
    command("export model exported")
    for line in ("train data run", "train data exported", "predict data exported model", "export model run"):
        assert "would overwrite it" in command(line).err


@pytest.mark.parametrize("data", ["parts", "parts/*", "*/"])
def test_no_output_replaces_or_joins_the_parts_of_a_folder(command, data):
    Path("parts").mkdir()
    Path("data").rename("parts/0")
    assert "both DATA and OUTPUT" in command(f"predict {data} model parts/0 --force").err
    assert "would be read as a part of DATA" in command(f"predict {data} model parts/out").err
    assert os.listdir("parts") == ["0"]
    for output in ("parts/_out", "parts.txt"):
        assert "/60)" in command(f"predict {data} model {output}").out


@on_linux
def test_standard_output_by_name_is_appended_to():
    Path("log").write_text("earlier\n")
    with open("log", "a") as log:
        subprocess.run([*IN_A_PROCESS, "predict", "data", "model", "/dev/stdout"], stdout=log, check=True)
    first, *rest = Path("log").read_text().splitlines()
    assert (first, list(map(int, rest))) == ("earlier", jaguar.LinearModel.load("model").predict(X).tolist())


@on_linux
@pytest.mark.parametrize("writer", ["train", "predict", "export"])
def test_a_full_disk_is_named(command, writer):
    assert command(WRITERS[writer].format("/dev/full"))[::2] == (
        1,
        "jaguar: error: /dev/full: No space left on device\n",
    )


@on_linux
def test_a_full_standard_output_gets_one_line():
    with open("/dev/full", "w") as full:
        run = subprocess.run(
            [*IN_A_PROCESS, "inspect", "model"], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert (run.returncode, run.stderr) == (1, "jaguar: error: standard output: No space left on device\n")


@on_linux
def test_sigterm_while_predicting_leaves_no_draft():
    with subprocess.Popen([*IN_A_PROCESS, "predict", "-", "model", "out"], stdin=subprocess.PIPE) as process:
        while not list(Path().glob(".out*")) and process.poll() is None:
            time.sleep(0.02)
        time.sleep(0.1)
        process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 143
    assert sorted(os.listdir()) == ["data", "model"]
