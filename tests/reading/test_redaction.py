import pytest

from atlas_spark.errors import InputError
from atlas_spark.settings.secrets import redact


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("s3a://AKIA:se/cr@et@bucket/sales", "s3a://***@bucket/sales"),
        ("https://ghtoken@host/sales", "https://***@host/sales"),
        ("abfss://data@lake/sales?sv=2024&sig=a%2Fb", "abfss://data@lake/sales?sv=***&sig=***"),
        ("Server=a;AccountKey=abc==;Password=x y", "Server=a;AccountKey=***;Password=*** y"),
        ("fs.azure.account.key.lake=abc", "fs.azure.account.key.lake=***"),
        ("fs.s3a.secret.key = abc", "fs.s3a.secret.key = ***"),
    ],
)
def test_credentials_are_hidden(text, shown):
    assert redact(text) == shown


@pytest.mark.parametrize("text", ["s3://bucket/store=7/sales.csv", "hdfs://node:8020/sales", "a@b.csv"])
def test_ordinary_paths_are_kept(text):
    assert redact(text) == text


def test_errors_name_a_path_without_its_credentials(read):
    with pytest.raises(InputError, match=r"sales\.csv\?sig=\*\*\* does not exist"):
        read("exports/sales.csv?sig=hunter2")
