import numpy as np
import pandas as pd
import pytest

from epijax.data import read_contacts

LABELLED = ",young,old\nyoung,2,3\nold,6,7\n"  # reciprocal when the young are twice as many


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("2,3\n6,7\n", [0, 1]),
        ("2.0  3.0\n6.0  7.0\n", [0, 1]),
        ("2,0;3,0\n6,0;7,0\n", [0, 1]),
        ("Contacts a day\n\n,2,3,\n,6,7,\nSource: ours, unpublished\n", [0, 1]),
        (LABELLED, ["young", "old"]),
        ("age" + LABELLED, ["young", "old"]),
        (LABELLED[1:], ["young", "old"]),
        ("Contacts, all settings\n" + LABELLED + "Source: ours, 2020\n", ["young", "old"]),
        ("young,old\n2,3\n6,7\n", ["young", "old"]),
        ("young,2,3\nold,6,7\n", ["young", "old"]),
        (",young,old\n1,2,3\n2,6,7\n", ["young", "old"]),
        (",V1,V2\nyoung,2,3\nold,6,7\n", ["young", "old"]),
        ("age,0,65\n0,2,3\n65,6,7\n", ["0", "65"]),
        ("0,65\n2,3\n6,7\n", ["0", "65"]),
    ],
)
def test_layouts(write, text, labels):
    expected = pd.DataFrame([[2.0, 3.0], [6.0, 7.0]], labels, labels)
    pd.testing.assert_frame_equal(read_contacts(write(text)), expected)


@pytest.mark.parametrize("population", [[200, 100], pd.Series({"old": 100, "young": 200})])
def test_a_reciprocal_matrix_passes(write, population):
    assert read_contacts(write(LABELLED), population=population).attrs["reciprocity_departure"] == "0.0%"


def test_a_population_lends_its_labels(write):
    assert list(read_contacts(write("2,3\n6,7\n"), population=pd.Series({"a": 2, "b": 1}))) == ["a", "b"]


def test_a_departure_is_measured(write):
    with pytest.warns(UserWarning, match=r"by 16\.7% of all contacts, and is returned as it is\.$"):
        read_contacts(write(LABELLED), population=[1, 1])


def test_a_transposed_matrix_is_pointed_out_and_left_alone(write):
    with pytest.warns(UserWarning, match=r"transpose departs by 0\.0%"):
        contacts = read_contacts(write(LABELLED), population=[100, 200])
    np.testing.assert_array_equal(contacts, [[2, 3], [6, 7]])


@pytest.mark.parametrize(
    ("text", "population", "message"),
    [
        ("words,only\n", None, "No matrix"),
        ("1,2,3\n4,5,6\n", None, "must be square"),
        ("1.5,2\n3,4\n5,6\n", None, "must be square"),
        ("a,b,c\n1,2,3\n4,5,6\n", None, "must be square"),
        ("1,2\n3,-4\n", None, "Row 2 has '-4'"),
        ("1,2,3\n4,,6\n7,8,9\n", None, "Row 2 has ''"),
        (",0.5,1.5\n0.5,2,3\n1.5,3,4\n", None, "Row 1 has ''"),
        ("1.234,2\n3,4\n", None, "decimal="),
        (",a,b\nb,1,2\na,3,4\n", None, "same order"),
        ("a,a\n1,2\n3,4\n", None, "repeat"),
        (LABELLED, [1, 2, 3], r"population has shape \(3,\)"),
        (LABELLED, [1, 0], "population contains 0"),
        (LABELLED, "many", "not an array of numbers"),
        (LABELLED, pd.Series({"young": 1, "aged": 2}), "population has the groups 'young', 'aged'"),
    ],
)
def test_errors(write, text, population, message):
    with pytest.raises(ValueError, match=message):
        read_contacts(write(text), population=population)
