"""Fuzzes the row cache and model files. Usage: python fuzz_stored.py [NUMBER OF FILES [SEED]]

Random damage must be noticed. A file whose checksums were made to fit its changed content may be believed,
but must not crash the process, or raise anything other than a clear refusal.
"""

import io
import json
import struct
import sys
import tempfile
import warnings
import zipfile
import zlib
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy import sparse

import jaguar

STORED = Path(__file__).parents[1] / "stored"
TEXTS = ["spam 1:0.5 3:2\nham 2:0.1\nham\neggs 1:1 7:1\n", "1 0:1 4:1\n-1 2:1\n1 4:1\n", "2 3:2 9:3\n5 1:4\n"]
INTEGERS = [0, 1, 2, 3, 8, -1, -8, 10**6, 2**31 - 1, -(2**31), 2**32, 2**63 - 1, 10**30]
VALUES = [*INTEGERS, 0.5, 1e308, None, True, "", "x", [], [0], [[1, 2]], [5, 5], {}, {"$float": "nan"}]
TYPES = ["<f4", "<f8", ">f8", "<i4", "<i8", "<u8", "|u1", "|b1", "<U1", "<U0", "|S4", "|O", "<c16", "(2,)<f8"]
LIBLINEAR = b"solver_type L2R_LR\nnr_class 3\nlabel 5 -1 2\nnr_feature 2\nbias 1\nw\n1 2 3 \n4 5 6 \n7 8 9 \n"
WORDS = [
    b"0",
    b"1",
    b"2",
    b"-1",
    b"9" * 400,
    b"1e308",
    b"nan",
    b"",
    b"\n",
    b"w",
    b"MCSVM_CS",
    b"ONECLASS_SVM",
]


def pick(rng, items):
    return items[rng.integers(len(items))]


def damaged(rng, content):
    """With a bit flipped, or some bytes replaced, added or taken out, or cut off."""
    content, at, length = bytearray(content), rng.integers(len(content)), rng.integers(1, 9)
    match rng.integers(5):
        case 0:
            del content[at:]
        case 1:
            content[at : at + rng.integers(9)] = rng.bytes(length)
        case 2:
            del content[at : at + length]
        case _:
            content[at] ^= 1 << rng.integers(8)
    return bytes(content)


def change_json(rng, tree):
    """Replaces or removes one item, at any depth."""

    def places(node):
        for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
            yield node, key
            yield from places(node[key])

    node, key = pick(rng, list(places(tree)))
    if rng.random() < 0.1:
        del node[key]
    elif isinstance(node[key], int) and rng.random() < 0.5:
        node[key] += pick(rng, [-8, -1, 1, 8])
    else:
        node[key] = pick(rng, TYPES if isinstance(node[key], str) and rng.random() < 0.7 else VALUES)


def forged_cache(rng, content):
    """With a number of a block or of the index changed, under checksums that hold."""
    length, _ = struct.unpack("<QI", content[-12:])
    body, index = bytearray(content[: -12 - length]), json.loads(content[-12 - length : -12])
    (block,) = index["blocks"]
    if rng.random() < 0.5:
        change_json(rng, index["blocks"])
    else:
        at = block["start"] + 4 * rng.integers(block["size"] // 4)
        body[at : at + 4] = (pick(rng, INTEGERS) % 2**32).to_bytes(4, "little")
        block["checksum"] = zlib.crc32(body[block["start"] :])
    text = json.dumps(index).encode()
    return body + text + struct.pack("<QI", len(text), zlib.crc32(text))


def forged_model(rng, content):
    """With the header or an array changed, in a sound zip file."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    name = "header.json" if rng.random() < 0.5 else pick(rng, list(members))
    if name == "header.json":
        change_json(rng, header := json.loads(members[name]))
        members[name] = json.dumps(header)
    elif rng.random() < 0.3:
        members[name] = damaged(rng, members[name])
    else:
        array, file = np.load(io.BytesIO(members[name])), io.BytesIO()
        numbers = np.full(array.shape, pick(rng, [0, 1, 255, 2**40, np.nan])).astype(pick(rng, TYPES[:11]))
        np.save(file, pick(rng, [numbers, numbers, array[1:], array[None], array.T, np.array(0)]))
        members[name] = file.getvalue()
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return file.getvalue()


def fuzz_cache(folder, count, seed):
    """Returns how often the file was rebuilt, believed or refused."""
    rng, outcomes, cases = np.random.default_rng(seed), Counter(), []

    def fit(source):
        data = jaguar.open_libsvm(source, cache=source.with_suffix(".cache"), n_features=10)
        model = jaguar.fit(data, loss="logistic", max_iter=1, n_jobs=1)
        return model.coef.tolist(), model.predict(data).tolist()

    with warnings.catch_warnings(action="ignore"):
        for number, text in enumerate(TEXTS):
            (source := folder / f"{number}.svm").write_text(text)
            expected, (path,) = fit(source), source.with_suffix(".cache").iterdir()
            cases.append((source, expected, path, path.read_bytes()))
        for _ in range(count):
            source, expected, path, whole = pick(rng, cases)
            change = pick(rng, [damaged, forged_cache, forged_cache])
            path.write_bytes(change(rng, whole))
            try:
                found = fit(source)
            except ValueError:  # A forged label may leave one class, or be no class.
                found = None
            is_rebuilt = path.read_bytes() == whole
            assert found == expected if is_rebuilt else change is forged_cache
            outcomes["rebuilt" if is_rebuilt else "refused" if found is None else "believed"] += 1
    return outcomes


def fuzz_models(folder, count, seed):
    """Returns how often the file was refused or believed."""
    rng, outcomes, path = np.random.default_rng(seed), Counter(), folder / "model"
    coef = np.eye(3, 40)  # few weights are not 0, so their places are stored
    settings = {"loss": "logistic", "tie_order": [2, 0, 1]}
    jaguar.LinearModel(coef=coef, intercept=np.ones(3), classes=np.arange(3), settings=settings).save(path)
    cases = [LIBLINEAR, path.read_bytes(), *(file.read_bytes() for file in sorted(STORED.glob("*.model")))]

    def scores(content):
        path.write_bytes(content)
        try:
            model = jaguar.LinearModel.load(path)
        except ValueError as error:
            if str(path) not in str(error):
                raise
            return None
        X = sparse.eye(3, model.n_features, format="csr")
        predictions = model.predict(X)
        assert (predictions.shape[0] if sparse.issparse(predictions) else len(predictions)) == 3
        if model._levels:
            model.predict([[model._levels.get(name, [1.0])[0] for name in model.feature_names]])
        if model._earlier is not None:
            with suppress(ValueError):
                model.update(X, predictions, offset=0)
        return model.decision_function(X).tolist()

    with warnings.catch_warnings(action="ignore"):
        expected = {whole: scores(whole) for whole in cases}
        for _ in range(count):
            whole = pick(rng, cases)
            if rng.random() < 0.3:
                found = scores(damaged(rng, whole))
                assert found in (None, expected[whole]) or whole is LIBLINEAR  # which has no checksum
            elif whole is LIBLINEAR:
                found = scores(whole.replace(pick(rng, whole.split()), pick(rng, WORDS), 1))
            else:
                found = scores(forged_model(rng, whole))
            outcomes["refused" if found is None else "believed"] += 1
    return outcomes


if __name__ == "__main__":
    count, seed = (*map(int, sys.argv[1:]), *(20_000, 1)[len(sys.argv) - 1 :])
    for fuzz in (fuzz_models, fuzz_cache):
        with tempfile.TemporaryDirectory() as folder:
            print(fuzz.__name__, dict(fuzz(Path(folder), count, seed)))
