"""Decimal text to doubles and back, against Python's own conversions."""

import io
import itertools
import math
import random
import re
import sys
from fractions import Fraction

import numpy as np
import pytest

from jaguar import load_libsvm, save_libsvm

POWERS_OF_TWO = np.ldexp(1.0, np.arange(-1074, 1024))


def random_doubles(seed, count):
    """Positive doubles from every binade, with a tenth of them subnormal."""
    rng = np.random.default_rng(seed)
    bits = rng.integers(0, 0x7FF << 52, count)
    bits[::10] >>= rng.integers(11, 63, len(bits[::10]))
    return bits.view(np.float64)


def assert_read_as_python_does(texts):
    texts = [text for text in texts if math.isfinite(float(text))]
    X, y = load_libsvm(io.StringIO("".join(f"{text} 1:{text}\n" for text in texts)))
    expected = np.array([float(text) for text in texts]).view(np.int64)
    wrong = (X.data.view(np.int64) != expected) | (y.view(np.int64) != expected)
    assert list(itertools.compress(texts, wrong)) == []


@pytest.mark.parametrize("digits", [1, 6, 15, 16, 17, 19, 20, 40])
def test_doubles_of_any_size_with_so_many_digits(digits):
    values = [*random_doubles(digits, 20_000), *np.random.default_rng(digits).normal(size=10_000)]
    assert_read_as_python_does(f"{value:.{digits}g}" for value in values)


def test_random_digits_points_and_exponents():
    rng, texts = random.Random(0), []
    for _ in range(20_000):
        digits = "0" * rng.choice([0, 0, 3, 25]) + "".join(rng.choices("0123456789", k=rng.randrange(1, 30)))
        point = rng.randint(0, len(digits))
        exponent = rng.choice(["", f"e{rng.randrange(-25, 25)}", f"E{rng.randrange(-380, 320):+04}"])
        texts.append(f"{rng.choice(['', '-', '+'])}{digits[:point]}.{digits[point:]}{exponent}")
    assert_read_as_python_does(texts)


def test_midpoints_round_to_even_and_their_neighbours_do_not():
    texts = []
    for value in [0.0, *random_doubles(0, 500), *POWERS_OF_TWO[::3], *np.nextafter(POWERS_OF_TWO[1::3], 0)]:
        midpoint = Fraction(value) + Fraction(math.ulp(value)) / 2
        places = midpoint.denominator.bit_length() - 1
        digits = midpoint.numerator * 5**places
        texts.append(f"{digits}e-{places}")
        for extra, nudge in itertools.product([1, 800], [-1, 0, 1]):
            texts.append(f"{digits * 10**extra + nudge}e-{places + extra}")
    assert_read_as_python_does(texts)


def test_midpoints_short_enough_for_one_word():
    odd = 2 * np.random.default_rng(0).integers(2**52, 2**53, 2000) + 1
    texts = [str(number << shift) for number in odd.tolist() for shift in range(10)]
    texts += [f"{number * 5**places}e-{places}" for number in odd.tolist() for places in range(1, 5)]
    assert_read_as_python_does(texts)


def test_extremes():
    overflow = 2**1024 - 2**970
    assert_read_as_python_does(
        [
            *["-0", "-0.0e5", "0e999999999999999999999", "1e-999999999999999999999", "1e-400", "1e23"],
            *["2.4703282292062327e-324", "2.4703282292062328e-324", "2.2250738585072011e-308"],
            *["9999999999999999999e-343", "9999999999999999999e-342", "18446744073709551616"],
            *[str(overflow - 1), "0." + "0" * 5000 + "1e5001", "1" + "0" * 5000 + "e-5000", "0" * 50],
            "1e" + "0" * 40 + "2",
        ]
    )
    for text in (str(overflow), "1e309", "9e324", "1e325", "1e18446744073709551617"):
        with pytest.raises(ValueError, match="too large"):
            load_libsvm(io.StringIO(text))


def test_a_value_is_accepted_exactly_if_it_is_a_decimal_number():
    number = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
    for characters in itertools.chain.from_iterable(itertools.product("1.e-+", repeat=n) for n in range(5)):
        text = "".join(characters)
        file = io.StringIO(f"0 1:{text}")
        if number.fullmatch(text):
            assert load_libsvm(file, n_jobs=1)[0][0, 0] == float(text)
        else:
            with pytest.raises(ValueError, match="line 1"):
                load_libsvm(file, n_jobs=1)


def test_written_digits_are_those_of_repr():
    rng = np.random.default_rng(0)
    powers_of_ten = np.array([float(f"1e{exponent}") for exponent in range(-323, 309)])
    edges = np.concatenate([POWERS_OF_TWO, powers_of_ten])
    values = np.concatenate(
        [
            random_doubles(0, 100_000),
            rng.normal(size=20_000),
            rng.integers(-(10**6), 10**6, 20_000) / 10.0 ** rng.integers(0, 12, 20_000),
            rng.integers(1, 2**53, 20_000) * 2.0 ** rng.integers(-6, 30, 20_000),
            np.arange(2000) * 5e-324,
            *[edges, np.nextafter(edges, 0), np.nextafter(edges, np.inf)],
            [-0.0, sys.float_info.max, -sys.float_info.min],
        ]
    )
    file = io.StringIO()
    save_libsvm(file, np.empty((len(values), 0)), values)
    pairs = zip(file.getvalue().split(), values.tolist(), strict=True)
    assert [(text, value) for text, value in pairs if text != repr(value).removesuffix(".0")] == []
