import pytest

import tncn_dist
from tests.support import SMALL


@pytest.fixture(scope="session", params=["tncn", "tncn-plus", "recency"])
def run(request, shards, tmp_path_factory):
    settings = SMALL | {"model.name": request.param, "train.epochs": 1}
    return tncn_dist.train(shards, tmp_path_factory.mktemp("run"), settings=settings, quiet=True)["run"]
