"""The syntax tree writes what it has read."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecar._promql.parser import parse
from sidecar._promql.tree import Binary, Matcher, Negation, Number, Selector


@pytest.mark.parametrize(
    "query",
    [
        r'label_replace(a{b=~"c\\.d\"", "e.f"!=""}, "x", "$1", "y", "(.*)\\.")',
        'sum by ("a.b") (rate({__name__="c.d"}[90s] offset -5m @ start()))',
        "max_over_time((a / b)[1h:] offset 1d)",
        "a * on (x) group_left (y) b > bool 1e-09",
        "a / ignoring () group_right () sum without () (b)",
        "quantile(0.9, a) and on () vector(1)",
    ],
)
def test_a_query_in_the_usual_layout_is_written_as_it_was(query):
    assert str(parse(query)) == query


@given(st.text(st.characters(exclude_categories=["Cs"])))
def test_any_text_stays_one_value_on_one_line(text):
    selector = Selector("a", (Matcher("b", "=", text),))
    assert parse(str(selector)) == selector and str(selector).isprintable()


def operations(operands):
    signs = st.sampled_from(["+", "-", "*", "/", "^", "==", "and", "or"])
    right = st.sampled_from([Number(2.0), Number(-2.0)])
    return (
        st.builds(Binary, signs, st.tuples(operands, operands))
        | st.builds(Binary, st.sampled_from("-^>"), st.tuples(operands, right) | st.tuples(right, operands))
        | st.builds(Negation, st.tuples(operands))
    )


@given(st.recursive(st.just(Selector("a")), operations, max_leaves=8))
def test_parentheses_are_written_where_precedence_needs_them(tree):
    assert parse(str(tree)) == tree
