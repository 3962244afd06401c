import pytest

from epijax.data.populations import read_populations


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "people.csv").write_text(text, encoding=encoding)
    return read_populations(tmp_path / "people.csv", ["06", "León"], "place").to_dict()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("06,39000000\nLeón,4500\n", "utf-8-sig"),
        ('Census\n\nplace,area,Population\nLEÓN,3,"4,500"\n6,9,"39,000,000"\nother,1,none\n', "utf-16"),
        ("place;people\n06;39.000.000\nLeón;4 500\nSource: a census\n", "cp1252"),
        ("other,place,population\nLeón,06,39000000\n6,León,4500\n", "utf-8"),
        ("population\tplace\n3.9e7\t06\n4500.0\tLeón\n", "utf-8"),
    ],
)
def test_populations_are_read_as_people_write_them(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == {"06": 39e6, "León": 4500}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n06,5\n07,5\n", "no row for León"),
        ("a,b\n06,5\nLeón,5\nleón,7\n", "several rows for león"),
        ("a,b,c\n06,5,1\nLeón,5,1\n", "one called population"),
        ("a,b,population\n06,León,5\nLeón,06,7\n", "Call the right one 'place'"),
        ("a,b\n06,39.024\nLeón,5\n", "06 is '39.024'"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)
