import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxlfp.cli.formula import Formula

X = 0.7


def value(text):
    return float(Formula(text, "x", {"a": 3.0, "s": 0.5})(X))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -0.49),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        ("(-2)**2", 4),
        ("8/4/2 - 1 - 1", -1),
        ("1e-1 + .5 + 2.E0", 2.6),
        ("exp(−a × x) · π", math.exp(-2.1) * math.pi),
        ("sin(x)^2 + cos(x)^2", 1),
        ("M(x)", 1 / (math.pi * 1.49)),
        ("+".join(["x"] * 900), 630),
    ],
    ids=lambda item: str(item)[:20],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("exq(x)", "unknown name 'exq'; did you mean exp"),
        ("__import__('os')", "unknown name '__import__'"),
        ("x.real", "where an operator should be"),
        ("2x", r"write products with \*"),
        ("0,5*x", "decimals with a point"),
        ("(x", "lacks a"),
        ("x)", "closes nothing"),
        ("sin x", "needs parentheses"),
        ("", "ends where a number"),
        ("x+" * 1000 + "x", "2,001 characters, and the limit is 2,000"),
        ("(" * 41 + "x" + ")" * 41, "limit of 40"),
        ("-" * 500 + "x", "limit of 40"),
    ],
    ids=lambda item: item[:20],
)
def test_errors(text, message):
    with pytest.raises(ValueError, match=message):
        value(text)


def combine(children):
    """Each tree is (text, value, how tightly it binds), written with the fewest parentheses."""

    def wrap(tree, needed):
        return tree[0] if tree[2] >= needed else f"({tree[0]})"

    def binary(left, operator, right):
        level = 1 if operator in "+-" else 2
        result = {"+": np.add, "-": np.subtract, "*": np.multiply}[operator](left[1], right[1])
        return f"{wrap(left, level)} {operator}{wrap(right, level + 1)}", result, level

    return st.one_of(
        st.builds(binary, children, st.sampled_from("+-*"), children),
        children.map(lambda tree: (f"-{wrap(tree, 3)}", -tree[1], 3)),
        children.map(lambda tree: (f"{wrap(tree, 5)}^2", tree[1] ** 2, 4)),
        children.map(lambda tree: (f"tanh({tree[0]})", math.tanh(tree[1]), 5)),
    )


LEAVES = st.sampled_from([("x", X, 5), ("a", 3.0, 5), ("1.5", 1.5, 5), ("pi", math.pi, 5)])


@settings(max_examples=200)
@given(st.recursive(LEAVES, combine, max_leaves=10))
def test_any_tree_reads_back(tree):
    assert value(tree[0]) == pytest.approx(tree[1], rel=1e-11, abs=1e-11)


@settings(max_examples=500)
@given(st.text("xa01.e+-*/^() ,sin²٣_'[", max_size=12) | st.text(max_size=6))
def test_any_text_is_a_formula_or_one_clear_line(text):
    try:
        result = Formula(text, "x", {"a": 3.0})(X)
    except ValueError as error:
        result = str(error)
    if isinstance(result, str):
        assert result.startswith("The formula")
        assert "\n" not in result
    else:
        assert result.shape == ()
