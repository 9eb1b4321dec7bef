import pyarrow.parquet as pq
import pytest

from tests.stores.support import ENVIRONMENT, Store
from tests.support import as_table, random_events
from tncn_dist import cli
from tncn_dist.data.storage import Folder


@pytest.fixture(scope="package")
def store():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in ENVIRONMENT.items():
            patch.setenv(name, value)
        with Store() as store:
            yield store


@pytest.fixture(scope="package")
def data(store):
    """The stream of the `shards` fixture, prepared from the store into the store."""
    with Folder.at(store.uri("raw")).writing("events.parquet") as file:
        pq.write_table(as_table(random_events(0, 3000, 120)), file)
    words = [
        "--input",
        store.uri("raw/events.parquet"),
        "--out",
        store.uri("shards"),
        "--features",
        "x0",
        "x1",
    ]
    assert cli.main(["prepare", *words]) == 0
    return store.uri("shards")
