"""Text to trees, trees to terms, and trees over the wire."""

import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsnag_common import messages as m
from rsnag_common.errors import InputError
from rsnag_common.formulas.algebra import Formula
from rsnag_common.schema.columns import Selection
from rsnag_proto import rsnag_pb2, wire
from rsnag_server.formulas.parser import parse_filter, parse_formula


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("y ~ a*b + c", "a b a:b c"),
        ("y ~ a*b*c - a:b:c", "a b a:b c a:c b:c"),
        ("y ~ (a + b + c)^2", "a b c a:b a:c b:c"),
        ("y ~ (a + b):c + c:a + A", "a:c b:c A"),
        ("y ~ a + b - a + a", "b a"),
        ("y ~ a:a", "a"),
        ("y ~ . - b", "a c"),
        ("log(a) ~ .*c", "y b c y:c b:c"),
        ("y ~ C(b, ref=2) + . - b", "b a c"),
        ("y ~ C(a) + a:b", "C(a) a:b"),
        ("y ~ `a b` + Sepal.Width + I(a**2)", "a_b Sepal.Width I(a^2)"),
        ("y ~ 1", ""),
    ],
)
def test_terms_come_in_the_formulas_order(text, terms):
    found = Formula(parse_formula(text)).terms(["y", "a", "b", "c"])
    assert [":".join(term).replace(" ", "_") for term in found] == terms.split()


@pytest.mark.parametrize(
    ("right", "has_intercept"),
    {"a": True, "0 + a": False, "a - 1": False, "-1 + a": False, "0 + a + 1": True}.items(),
)
def test_the_last_word_on_the_intercept_holds(right, has_intercept):
    assert Formula(parse_formula(f"y ~ {right}")).has_intercept is has_intercept


@pytest.mark.parametrize(
    ("text", "spelling"),
    [
        ("a>=5&!(b %in% c(1,-2))|c==TRUE", "a >= 5 and not b in (1, -2) or c == 1"),
        ('s not in ["x", "it\'s"]', "not s in ('x', \"it's\")"),
        ("-a^2-(b-c)/2*d<2**-1", "-a^2 - ((b - c) / 2) * d < 2^(-1)"),
        ("(`in` or order) and notes", "(`in` or order) and notes"),
    ],
)
def test_a_tree_has_one_spelling(text, spelling):
    assert str(parse_filter(text)) == spelling
    assert parse_filter(spelling) == parse_filter(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("@y + a", "There is no ~"),
        ("y ~ a + @", "A column, a function, 1 or 0 is due"),
        ("y ~ a @b", "backquotes"),
        ("y ~ (a + b@", "or [)] is due"),
        ("y ~ a @> 3", "inside I"),
        ("y @> 0 ~ a", "inside I"),
        ("@y + z ~ a", "The outcome is one column"),
        ("y ~ a@^2", r"I\(x\^2\)"),
        ("y ~ @2*a", "1 or 0"),
        ("y ~ @(a - 1):b", "outside the brackets"),
        ("y ~ @exp(a)", "no function exp"),
        ("y ~ @__import__('os')", "no function __import__"),
        ("y ~ @log(a, 2)", "cannot take 2"),
        ("y ~ C(a, @4)", "ref="),
        ("y ~ C(a, ref=@b)", "in quotes"),
        ("y ~ I(@C(a) + 1)", "makes a term"),
        ("y ~ @I(2)", "uses no column"),
        ("y ~ I(a @+ 'b')", "Text can only"),
        ("sex @= 'F'", "=="),
        ("sex == @'F", "never closed"),
        ("@age + 1", "A condition is due"),
        ("1 < a @< 3", "two values at a time"),
        ("a in @3", "A list is due"),
        ("a > @1e999", "too large"),
        ("@", "A column or a value is due"),
    ],
)
def test_an_error_points_at_its_place(text, cause):
    place, text = text.index("@"), text.replace("@", "")
    with pytest.raises(InputError, match=f"at character {place + 1}: .*{cause}") as caught:
        (parse_formula if text.startswith("y") else parse_filter)(text)
    *_, shown, caret = str(caught.value).split("\n")
    assert (shown[4:], caret.index("^") - 4) == (text, place)


WORDS = "a b `c_d` . 0 1 2.5 'x' ( ) , + - * / : ^ ~ < == and not in I( log( C( na_if( ref="


@given(st.lists(st.sampled_from(WORDS.split()), max_size=7).map(" ".join))
def test_any_text_is_refused_or_reads_back_as_itself(text):
    for parse, whole in ((parse_formula, f"y ~ a {text}"), (parse_filter, f"a {text}")):
        tree = None
        with contextlib.suppress(InputError):
            tree = parse(whole)
        assert tree is None or parse(str(tree)) == tree


def test_sums_may_be_long_but_nothing_may_be_deep_or_cross_everything():
    names = [f"x{k}" for k in range(1000)]
    selection = Selection(formula=parse_formula("y ~ " + " + ".join(names)))
    assert (
        wire.decode_down(wire.encode_down(1, m.Describe(selection, False)))[1].selection
        == selection
    )
    for text in ("(" * 5000 + "a", "-" * 5000 + "a", "I(a" + "/a" * 5000 + ")"):
        with pytest.raises(InputError, match="nested"):
            parse_formula(f"y ~ {text}")
    with pytest.raises(InputError, match="Cross fewer"):
        Formula(parse_formula("y ~ " + "*".join(names[:40])))


@pytest.mark.parametrize(("depth", "width"), [(40, 1), (1, 6000)])
def test_a_site_bounds_a_tree_that_no_parser_made(depth, width):
    frame = rsnag_pb2.Down(number=1)
    frame.describe.selection.loss, frame.describe.selection.missing = "auto", "error"
    node = frame.describe.selection.where
    for _ in range(depth):
        node.operator = "and"
        *_, node = (node.operands.add(operator="column", text="a") for _ in range(width))
    with pytest.raises(InputError, match="5,000 parts, nested 32 deep"):
        wire.decode_down(frame.SerializeToString())
