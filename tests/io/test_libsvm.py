import bz2
import gzip
import lzma
import math
import random
import re
import tracemalloc
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_svmlight_file

from compopt.io import Layout, _parser, read, read_dataset

CLEAN = b"1 1:0.5 3:-2\n-1\n1 2:1e3\n"
X_CLEAN, Y_CLEAN = [[0.5, 0, -2], [0, 0, 0], [0, 1000, 0]], [1, -1, 1]


@pytest.fixture
def write(tmp_path):
    def write(content, name="data"):
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN.replace(b"\n", b"\r\n"),
        CLEAN.replace(b"\n", b"\r"),
        CLEAN.replace(b" ", b"\t"),
        CLEAN.replace(b" ", b"   ").replace(b"\n", b" \n\n  "),
        CLEAN.decode().encode("utf-8-sig"),
        CLEAN.decode().encode("utf-16"),
        CLEAN.decode().encode("utf-16-be"),
        b"# caf\xe9, 9:9\n+1 qid:4 3:-2. 1:.5# 7:1\n-1.0 qid:4\n1e0 2:+1E+3 # note\n",
        gzip.compress(CLEAN, mtime=0),
        bz2.compress(CLEAN),
        lzma.compress(CLEAN),
    ],
)
def test_every_spelling_gives_the_same_data(write, content):
    X, y = read(write(content))
    assert X.toarray().tolist() == X_CLEAN
    assert y.tolist() == Y_CLEAN
    assert X.has_canonical_format and X.indices.dtype == X.indptr.dtype == np.int32


@pytest.mark.parametrize("name", ["a9a", "mushrooms", "heart_scale"])
def test_real_files_read_as_scikit_learn_reads_them(data_folder, name):
    X, y = read(data_folder / f"{name}.bz2")
    expected, labels = load_svmlight_file(data_folder / f"{name}.bz2")
    assert X.shape == expected.shape
    np.testing.assert_equal(
        [X.data, X.indices, X.indptr, y], [expected.data, expected.indices, expected.indptr, labels]
    )


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1 2:1 5:1 2:3", "index 2 is repeated"),
        ("1 2:1 2:1", "index 2 is repeated"),
        ("1,2 2:1", "several labels"),
        ("1 2:1 3", "'3' is not an index:value pair"),
        ("1 2: 3", "'2:' is not an index:value pair"),
        ("2:1 3:1", "label"),
        ("spam 2:1", "'spam' is not a finite number"),
        ("1 -2:1", "index that is not a whole number"),
        ("1 2:1,5", "value that is not a finite number"),
        ("1 2:nan", "value that is not a finite number"),
        ("1 2:1e999", "value that is not a finite number"),
        ("1 2:1\0", "value that is not a finite number"),
        ("1 4294967297:1", "max_features"),
        (f"1 {2**64 + 1}:1", "max_features"),
    ],
)
def test_a_fault_is_reported_with_its_line(write, row, message):
    with pytest.raises(ValueError, match=f"data: line 3: .*{message}"):
        read(write(f"1 1:1\n\n{row}\n1 1:1\n".encode()))


def test_lines_are_counted_across_blocks(write):
    with pytest.raises(ValueError, match="line 100001: index 1 is repeated"):
        read(write(b"1 1:1\r\n" * 100_000 + b"1 1:1 1:1"))


@pytest.mark.parametrize("content", [b"", b"\n# nothing\n"])
def test_an_empty_file_is_refused(write, content):
    with pytest.raises(ValueError, match="no rows"):
        read(write(content))


def test_a_second_file_maps_to_the_columns_of_the_first(write):
    layout = read_dataset(write(b"1 0:1 3:1\n")).layout
    assert (layout.index_base, layout.n_features) == (0, 4)
    assert read(write(b"1 1:7\n"), like=layout)[0].toarray().tolist() == [[0, 7, 0, 0]]
    with pytest.raises(ValueError, match="10 features, where 4 are expected"):
        read(write(b"1 10:1\n"), like=Layout(4))
    with pytest.warns(UserWarning, match="left out"):
        assert read(write(b"1 3:7 9:1\n"), like=layout)[0].toarray().tolist() == [[0, 0, 0, 7]]
    assert read(write(b"1\n-1\n"), like=layout)[0].shape == (2, 4)
    assert read(write(b"1 1:7\n"), index_base=0)[0].toarray().tolist() == [[0, 7]]
    layout = read_dataset(write(CLEAN)).layout
    with pytest.raises(ValueError, match="line 2: index 0"):
        read(write(b"1 1:1\n1 0:1\n"), like=layout)


def test_a_misspelt_option_gets_the_nearest_name(write):
    with pytest.raises(TypeError, match="Did you mean 'index_base'"):
        read(write(CLEAN), indexbase=0)


def test_limits_can_be_lowered_and_raised(write):
    path = write(gzip.compress(CLEAN))
    for option, enough in [("max_line_length", 12), ("max_features", 3), ("max_bytes", len(CLEAN))]:
        assert read(path, **{option: enough})[0].shape == (3, 3)
        with pytest.raises(ValueError, match=f"raise `{option}`"):
            read(path, **{option: enough - 1})
    X, _ = read(write(b"1 5000000000:2\n"), max_features=10**10)
    assert X.indices.tolist() == [4_999_999_999]


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_a_file_that_is_cut_short_is_refused(write, compress):
    with pytest.raises(ValueError, match="cut short"):
        read(write(compress(CLEAN)[:-5]))


def test_memory_stays_within_twice_the_result(write):
    path = write((b"1 " + b" ".join(b"%d:0.123456789" % j for j in range(1, 101)) + b"\n") * 10_000)
    tracemalloc.start()
    X, _ = read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * (X.data.nbytes + X.indices.nbytes)


def assert_parsed_as_python_does(texts):
    texts = [text for text in texts if math.isfinite(float(text))]
    labels = _parser.parse("\n".join([*texts, ""]).encode() or b"\n", 1)[0]
    assert labels.tobytes() == np.array([float(text) for text in texts]).tobytes()


def test_numbers_are_correctly_rounded():
    rng = np.random.default_rng(0)
    doubles = rng.integers(0, 0x7FE << 52, 10_000).view(np.float64).tolist()
    texts = [form % x for x in doubles for form in ("%r", "%.5e", "-%.18e")]
    with localcontext(prec=800):
        halfway = [(Decimal(x) + Decimal(math.nextafter(x, math.inf))) / 2 for x in doubles]
    texts += [f"{x:.{digits}e}" for x in halfway for digits in (16, 18, 30)]
    texts += [str(2**power + offset) for power in range(52, 66) for offset in range(-9, 10)]
    texts += ["-0", "0e999999999999999999999", "4.9e-324", "1e-999", "0." + "0" * 400 + "1e400", "0" * 30]
    assert_parsed_as_python_does(texts)


DIGITS = st.text("0123456789", max_size=22)


@given(st.lists(st.tuples(st.sampled_from(["", "+", "-"]), DIGITS, DIGITS, st.integers(-350, 350))))
def test_any_decimal_is_parsed_as_python_does(parts):
    assert_parsed_as_python_does([f"{sign}{a}.{b}e{power}" for sign, a, b, power in parts if a or b])


def slow_parse(text):
    """The format's grammar; None for text that breaks it."""
    number = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
    labels, indptr, indices, values = [], [0], [], []
    for line in text.decode("latin-1").split("\n"):
        tokens = re.findall(r"[^ \t]+", line.partition("#")[0])
        for at, token in enumerate(tokens):
            match = re.fullmatch(rf"(qid|[0-9]+):({number})" if at else f"()({number})", token)
            if not match or not math.isfinite(float(match[2])):
                return None
            if not at:
                labels.append(float(match[2]))
            elif match[1] != "qid":
                indices.append(int(match[1]))
                values.append(float(match[2]))
        if tokens:
            indptr.append(len(indices))
    return [labels, indptr, indices, values] if max(indices, default=0) <= 1000 else None


def fuzz(rounds, seed):
    """Mutate sound text, compare the parser with the grammar, and return how many texts were sound."""
    rng = random.Random(seed)
    pieces = [bytes([c]) for c in b"0159.eE+-: \t\n#q,\0\xff"] + [b"", b"qid:", b"9" * 21, b"0" * 21, b" 1:1"]
    sound = 0
    for _ in range(rounds):
        text = bytearray(rng.choice([CLEAN, b"1\n" * 9, b"1" + b" 1:1" * 9, b"-.5e-3 qid:2 7:1.25 # c", b""]))
        for _ in range(rng.randrange(5)):
            at = rng.randint(0, len(text))
            text[at : at + rng.randrange(3)] = rng.choice(pieces)
        text = bytes(text) + b"\n"
        try:
            labels, _, *rest = _parser.parse(text, 1000)
            parsed = [array.tolist() for array in (labels, *rest)]
        except _parser.BadToken:
            parsed = None
        assert parsed == slow_parse(text), text
        sound += parsed is not None
    return sound


def test_mutated_text_agrees_with_the_grammar():
    assert 1000 < fuzz(5000, seed=0) < 4000
