import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Column, Selection, ShardInfo
from rsnag_common.schema.tally import MAX_CATEGORIES
from rsnag_server.setup.agreement import agree
from rsnag_worker.readers import array_table, read_table


def labelled(*labels):
    return array_table(np.ones((len(labels), 1)), np.array(labels))


@pytest.mark.parametrize(
    ("sites", "loss", "classes"),
    [
        ([["+1", "1.0"], ["-1"]], "logistic", ("-1", "1")),
        ([[0.5], [1.5]], "logistic", ("0.5", "1.5")),
        ([[True], [False]], "logistic", ("False", "True")),
        ([["TRUE", "false"], [0, 1]], "logistic", ("0", "1")),
        ([["YES", "no"], ["Yes", " No"]], "logistic", ("No", "Yes")),
        ([["yes", "no"], ["Yes", "no"]], "logistic", ("no", "Yes")),
        ([[10, 2], [1]], "softmax", ("1", "2", "10")),
        ([["b", "Z"], ["a"]], "softmax", ("a", "b", "Z")),
        ([[0.5, 1], [2]], "squared", ()),
        ([range(15), range(10, 25)], "squared", ()),
    ],
)
def test_the_loss_and_the_classes(pool, sites, loss, classes):
    schema = pool(*(labelled(*labels) for labels in sites)).schema
    assert (schema.loss, schema.classes) == (loss, classes)


@given(st.lists(st.integers(0, 30) | st.just(0.5), min_size=2, max_size=60), st.data())
def test_the_schema_does_not_depend_on_the_deal(pool, labels, data):
    labels = [*labels, 40]
    cut = data.draw(st.integers(1, len(labels) - 1))
    whole, dealt = pool(labelled(*labels)), pool(labelled(*labels[:cut]), labelled(*labels[cut:]))
    assert dealt.schema == whole.schema
    assert dealt.y.tolist() == whole.y.tolist()


@pytest.mark.parametrize(
    ("sites", "loss", "message"),
    [
        ([[1, 1], [1]], "auto", "'site-0', 'site-1' has the label '1'"),
        ([[1, 2], [3]], "logistic", "two classes, but there are 3"),
        ([[0, 1], ["no", "yes"]], "auto", "numbers at site-0 but text at site-1"),
        ([[-1, 1], [0, 1]], "auto", "-1 and 1 at site-0 but 0 and 1 at site-1"),
        ([range(600), range(600, 1200)], "softmax", "the limit"),
    ],
)
def test_labels_that_do_not_make_a_problem(pool, sites, loss, message):
    with pytest.raises(InputError, match=message):
        pool(*(labelled(*labels) for labels in sites), loss=loss)


def test_two_codings_that_may_be_three_classes_get_a_warning(pool):
    assert "two codings" in pool(labelled(0, 1), labelled(1, 2)).warnings


def test_a_description_holds_no_targets_and_does_not_grow_with_the_width():
    y = np.linspace(0, 1, 4)
    for width in (3, 3_000_000):
        table = array_table(sparse.eye_array(4, width), y)
        assert table.describe(Selection()) == ShardInfo(rows=4, width=width)
    assert labelled(7, 9).describe(Selection(loss="squared")).labels == ()


def test_the_index_base_is_decided_once(pool, write):
    low, high = write("1 0:1 1:2\n", "a.svm"), write("-1 1:3 3:4\n", "b.svm")
    assert pool(low, high).X.tolist() == [[1, 2, 0, 0], [0, 3, 0, 4]]
    assert pool(write("1 1:2\n", "a.svm"), high).X.tolist() == [[2, 0, 0], [3, 0, 4]]
    assert pool(write("1\n", "a.svm"), high, index_base=0).X.tolist() == [[0] * 4, [0, 3, 0, 4]]
    assert "misaligned" in pool(low, write("-1 1:3 2:4\n", "b.svm")).warnings
    with pytest.raises(InputError, match="index 0 occurs at 'site-0'"):
        pool(low, high, index_base=1)


def test_sites_line_up_by_name(pool, write):
    first = write("body mass,town,label\n1,Oslo,a\n")
    second = write("Label;id;TOWN;Body_Mass\nB;7;Bern;2,5\na;8;OSLO;3\n")
    got = pool(first, second, drop=("id",))
    assert got.schema.columns == (Column("body mass"), Column("town", ("Bern", "Oslo")))
    assert got.X.tolist() == [[1, 0, 1], [2.5, 1, 0], [3, 0, 1]]
    assert "'OSLO', 'Oslo' count as one" in got.warnings


def test_sites_without_names_line_up_by_position_with_a_warning(pool, write):
    sites = write("a,b,y\n1,2,0\n"), write("1 1:3\n", "b.svm"), array_table([[5, 6]], [1])
    got = pool(*sites)
    assert got.X.tolist() == [[1, 2], [3, 0], [5, 6]]
    assert "taken to be 'a', 'b'" in got.warnings
    with pytest.raises(InputError, match="order their columns differently"):
        pool(*sites, write("b,a,y\n1,2,0\n"))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("a,y\n1,1\n", "site-1 lacks the column 'b' that site-0 has"),
        ("a,b,c,y\n1,2,3,1\n", "site-0 lacks the column 'c' that site-1 has"),
        ("a,b,y\n1,high,1\n", "column 'b' holds numbers at site-0 but text at site-1"),
        ("5,1\n", "site-0 has 2 feature columns but site-1 has 1"),
    ],
)
def test_columns_that_differ_name_both_sites(pool, write, other, message):
    with pytest.raises(InputError, match=message):
        pool(write("a,b,y\n1,2,0\n"), write(other), label="-1")


def test_many_categories_are_sparse_up_to_the_limit(pool, write):
    def site(start, stop):
        return write("c,y\n" + "".join(f"k{i},0\nk{i},1\n" for i in range(start, stop)))

    got = pool(site(0, 600), site(500, MAX_CATEGORIES))
    assert got.schema.features == MAX_CATEGORIES and got.shards[0].matrix.nnz == 1200
    with pytest.raises(InputError, match="1,001 categories"):
        pool(site(0, 600), site(500, MAX_CATEGORIES + 1))


def test_means_are_pooled_even_where_a_site_has_no_value(pool, write):
    sites = write("a,t,y\n1,u,0\n5,v,1\n90,v,\n"), write("t,a,y\n,,1\n")
    assert pool(*sites, missing="mean").X.tolist() == [[1, 1, 0], [5, 0, 1], [3, 0, 0]]
    sites = write("1 1:nan 2:4\n", "a.svm"), write("0 1:6\n0\n", "b.svm")
    assert pool(*sites, missing="mean").X.tolist() == [[3, 4], [6, 0], [0, 0]]


@pytest.mark.parametrize(
    "other", ["a,u,y\n1,p,0\n", "a,t,y\n1,new,0\n", "a,t,y\n1,p,7\n", "1 1:1\n"]
)
def test_other_data_is_not_encoded_under_an_old_schema(pool, write, other):
    schema = pool(write("a,t,y\n1,p,0\n2,q,1\n")).schema
    with pytest.raises(InputError, match=r"agreed on|text columns"):
        read_table(write(other, "data.txt")).encode(schema, Selection())


@pytest.mark.parametrize(
    "info",
    [
        ShardInfo(0, 1),
        ShardInfo(1, 10**12),
        ShardInfo(1, 2, columns=(Column("a"),)),
        ShardInfo(1, 1, sums=(1.0,)),
    ],
)
def test_an_inconsistent_description_is_refused(info):
    with pytest.raises(InputError, match="north described its data inconsistently"):
        agree({"north": info}, Selection())
