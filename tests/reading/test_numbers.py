import pytest

from atlas_spark.errors import InputError
from atlas_spark.reading.columns import InputColumn


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.234,50", "1.234", "7"], [1234.5, 1234, 7]),
        (["1,234.50", "1,234", "12,34,567"], [1234.5, 1234, 1234567]),
        (["1.234.567", "1.000"], [1234567, 1000]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["1 234,5", "1\u00a0234", "1'234"], [1234.5, 1234, 1234]),
        (["$12.50", "-$3", "$-3", "USD 4", "R$ 5", " $ -  "], [12.5, -3, -3, 4, 5, None]),
        (["12,50 €", "€1.234,00", "3 kr", "-2,5 EUR"], [12.5, 1234, 3, -2.5]),
        (["(12.50)", "($1,200.00)", "$(3)", "4-", "\u22125", "+6"], [-12.5, -1200, -3, -4, -5, 6]),
        (["15%", "2.5 %", "1e3", ".5", "5."], [0.15, 0.025, 1000, 0.5, 5]),
        (["\uff11\uff12\uff0e\uff15"], [12.5]),
        (["NA", "", "n/a", "NULL", "NaN", "#N/A", "-", "1"], [None] * 7 + [1]),
        (["TRUE", "false", "Yes", "N", "1"], [1, 0, 1, 0, 1]),
    ],
)
@pytest.mark.parametrize("kind", ["number", "any"])
def test_numbers_are_read_as_meant(read_column, kind, cells, values):
    assert read_column(kind, cells) == values


@pytest.mark.parametrize(
    "cell", ["12,5", "1,23,4", "1.2.3", "12 5", "inf", "-Infinity", "1e999", "--3", "(-3)", "0x10", "3 kg", "$"]
)
def test_non_number_is_a_bad_row(read_column, cell):
    with pytest.raises(InputError, match=r"line 4: .* is not a number"):
        read_column("number", ["1.5", "2.5", cell])


@pytest.mark.parametrize(("mark", "values"), [(".", [1.234, 12.5]), (",", [1234, 12500])])
def test_mark_that_reads_both_ways_needs_the_setting(read_column, mark, values):
    with pytest.raises(InputError, match=r'"1\.234".*--decimal'):
        read_column("number", ["1.234", "12.500"])
    assert read_column("number", ["1.234", "12.500"], decimal=mark) == values


@pytest.mark.parametrize(("text", "sales"), [("sales;price\n1.234;2,5\n", 1234), ("sales,price\n1.234,2\n", 1.234)])
def test_rest_of_the_file_can_settle_the_mark(read, write, text, sales):
    columns = [InputColumn("sales", "number", "--target-col"), InputColumn("price", "any", "--covariates")]
    assert read(write(text), columns).rows["sales"].to_pylist() == [sales]


def test_typo_does_not_turn_a_covariate_into_categories(read_column):
    with pytest.raises(InputError, match=r'"2\.5o" in column "value" is not a number'):
        read_column("any", ["1.5", "2.5", "2.5o"])


def test_letter_codes_stay_categories(read_column):
    assert read_column("any", ["N", "Y", "B", "0", ""]) == ["N", "Y", "B", "0", None]
