import pytest
import torch

from tncn_dist.data.storage import Folder
from tncn_dist.errors import DataError
from tncn_dist.runs import tensor_file
from tncn_dist.runs.tensor_file import DamagedFile, TensorFile

TENSORS = {
    "matrix": torch.arange(12.0).view(3, 4).T,
    "scalar": torch.tensor(2**60),
    "mask": torch.tensor([True, False]),
    "empty": torch.zeros(5, 0),
}


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(tensor_file, "PIECE", 20)
    tensor_file.write(Folder.at(tmp_path), "file", TENSORS, {"step": 3})
    return tmp_path / "file"


def opened(file):
    return TensorFile(Folder.at(file.parent), file.name)


def test_round_trip_in_pieces(file):
    read = {name: torch.zeros(tensor.shape, dtype=tensor.dtype) for name, tensor in TENSORS.items()}
    opened(file).read_into(read)
    torch.testing.assert_close(read, TENSORS, rtol=0, atol=0)
    assert opened(file).note == {"step": 3}


def test_every_changed_byte_and_every_cut_is_noticed(file):
    whole = file.read_bytes()
    for i in range(len(whole)):
        for content in (whole[:i], whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :]):
            file.write_bytes(content)
            with pytest.raises(DamagedFile):
                opened(file).verify()


@pytest.mark.parametrize("wanted", [{"matrix": torch.zeros(3, 4)}, {"absent": torch.zeros(1)}])
def test_other_model_is_refused(file, wanted):
    with pytest.raises(DataError, match=f"does not fit this model: {next(iter(wanted))}"):
        opened(file).read_into(wanted)


def test_later_format_is_refused(file, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(tensor_file, "FORMAT_VERSION", tensor_file.FORMAT_VERSION + 1)
        tensor_file.write(Folder.at(file.parent), file.name, TENSORS, {})
    with pytest.raises(DataError, match="upgrade tncn-dist"):
        opened(file)
