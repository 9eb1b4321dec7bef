"""One TGB data set, from its download to its shards."""

from data_prep.raw import RawStream
from data_prep.shards.negatives import DrawnNegatives
from data_prep.shards.numbering import AsGiven, ByFirstAppearance, Nodes, Numbering
from data_prep.shards.pipeline import Negatives, build_shards
from data_prep.shards.sorting import SortedEvents
from data_prep.shards.staging import check_target
from data_prep.tgb_data.catalogue import SYNTHETIC_MARK, Dataset
from data_prep.tgb_data.download import download
from data_prep.tgb_data.layouts import airport_features, open_dataset
from data_prep.tgb_data.official import OfficialNegatives
from tncn_dist.data.manifest import Manifest
from tncn_dist.data.storage import Folder, PathLike
from tncn_dist.errors import DataError


def prepare_dataset(
    name: str,
    out: PathLike,
    tgb_root: PathLike | None = None,
    *,
    overwrite: bool = False,
    negatives: int | None = None,
    seed: int = 42,
) -> Manifest:
    """Write shards with py-tgb's ids, features, splits and official negatives.

    The raw files are read from `tgb_root/tgbl_NAME`, and downloaded if the edge list is not there. With
    `negatives`, that many are drawn for each event instead: scores then do not compare with published ones.
    """
    dataset, folder = Dataset.named(name, tgb_root), Folder.at(out)
    drawn = None if negatives is None else DrawnNegatives(negatives, seed)
    check_target(folder, overwrite)  # Before a long download.
    if not dataset.edges.exists():
        download(dataset.url, dataset.files())
    for path in dataset.files(negatives=drawn is None):
        if not path.exists():
            other = ", or draw negatives with --negatives 20" if path.suffix == ".pkl" else ""
            raise DataError(f"{path} is missing: delete {dataset.folder} to download it again{other}")

    stream = open_dataset(dataset)
    if (dataset.folder / SYNTHETIC_MARK).exists():
        stream.name = f"synthetic-{dataset.name}"
        stream.notes.append(f"These events are synthetic. They have only the shape of {dataset.full_name}.")
    elif drawn:
        stream.notes.append("The negatives are not TGB's, so scores do not compare with published ones.")
    numbering: Numbering = AsGiven() if dataset.layout == "jodie" else _InFileOrder(dataset, stream)
    source: Negatives = drawn or OfficialNegatives(dataset, dated="dates" in stream.source)
    return build_shards(stream, folder, numbering, source, overwrite)


class _InFileOrder(ByFirstAppearance):
    """py-tgb's numbering. It also adds Flight's node features, whose columns depend on the nodes found."""

    def __init__(self, dataset: Dataset, stream: RawStream) -> None:
        super().__init__(file_order=True)
        self._airports, self._stream = dataset.airports, stream

    def finish(self, events: SortedEvents) -> Nodes:
        nodes = super().finish(events)
        if self._airports:
            self._stream.node_features = airport_features(self._airports, nodes.ids)
        return nodes
