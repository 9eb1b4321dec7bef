"""Which data sets there are, and where their files lie. Addresses and versions come from py-tgb."""

import difflib
from dataclasses import dataclass
from pathlib import Path

from tgb.utils.info import DATA_URL_DICT, DATA_VERSION_DICT

from tncn_dist.config.fields import ModelConfig, features_read
from tncn_dist.data.events import StreamInfo
from tncn_dist.data.home import downloads_folder
from tncn_dist.data.storage import PathLike
from tncn_dist.errors import UserError

SYNTHETIC_MARK = "synthetic.json"  #: Beside raw files that `data_prep.synthetic` made up.
LAYOUTS = {
    "comment": "comment",
    "coin": "weighted",
    "review": "weighted",
    "flight": "flight",
    "wiki": "jodie",
    "subreddit": "jodie",
    "lastfm": "jodie",
    "uci": "jodie",
    "enron": "jodie",
}
#: Nodes, events, edge features and node features, from the TNCN paper's table and py-tgb's loaders.
SIZES = {
    "comment": (994_790, 44_314_507, 3, 0),
    "coin": (638_486, 22_809_486, 1, 0),
    "review": (352_637, 4_873_540, 1, 0),
    "flight": (18_143, 67_169_570, 16, 20),
    "wiki": (9_227, 157_474, 172, 0),
}
#: An evaluation event's negatives in the large data sets. A step with more takes fewer events.
NEGATIVES = 20


@dataclass(frozen=True)
class Dataset:
    name: str  #: Without the `tgbl-` prefix.
    folder: Path

    @classmethod
    def named(cls, name: str, root: PathLike | None = None) -> "Dataset":
        short = name.removeprefix("tgbl-")
        if short not in LAYOUTS:
            close = difflib.get_close_matches(short.lower(), LAYOUTS, n=1)
            hint = f" (did you mean {close[0]}?)" if close else ""
            raise UserError(f"there is no TGB data set {name!r}{hint}: choose from {', '.join(LAYOUTS)}")
        if "://" in str(root):
            raise UserError(f"--tgb-root must be a local folder, not {root}")
        return cls(short, Path(root or downloads_folder().path).expanduser() / f"tgbl_{short}")

    @property
    def full_name(self) -> str:
        return f"tgbl-{self.name}"

    @property
    def layout(self) -> str:
        return LAYOUTS[self.name]

    @property
    def url(self) -> str:
        return str(DATA_URL_DICT[self.full_name])

    @property
    def version(self) -> int:
        return int(DATA_VERSION_DICT[self.full_name])

    @property
    def edges(self) -> Path:
        return self._file(f"{self.full_name}_edgelist", "csv")

    @property
    def airports(self) -> Path | None:
        return self._file("airport_node_feat", "csv") if self.layout == "flight" else None

    def published_info(self, model: ModelConfig) -> StreamInfo | None:
        """Enough to size a model before the download; its scales are made up. None for the smallest sets."""
        if self.name not in SIZES:
            return None
        nodes, events, edge_dim, node_dim = SIZES[self.name]
        edge_dim, trained = features_read(model.edge_features, edge_dim), int(0.7 * events)
        return StreamInfo(
            num_nodes=nodes,
            edge_dim=edge_dim,
            node_dim=features_read(model.node_features, node_dim),
            min_dst=0,
            max_dst=nodes - 1,
            train_events=trained,
            train_span=trained,
            time_unit="s",
            edge_mean=(0.0,) * edge_dim,
            edge_std=(1.0,) * edge_dim,
            all_events=events,
        )

    def negatives(self, split: str) -> Path:
        return self._file(f"{self.full_name}_{split}_ns", "pkl")

    def files(self, *, negatives: bool = True) -> list[Path]:
        """All raw files, the edge list last."""
        pickles = [self.negatives("val"), self.negatives("test")] if negatives else []
        return [*pickles, *([self.airports] if self.airports else []), self.edges]

    def _file(self, stem: str, extension: str) -> Path:
        return self.folder / f"{stem}{f'_v{self.version}' if self.version > 1 else ''}.{extension}"
