"""One data-parallel training step, and the state that only training needs."""

import torch
from torch import Tensor

from tncn_dist.config.fields import Config
from tncn_dist.data.events import Events
from tncn_dist.engine.group import Group
from tncn_dist.engine.loss import log_weights, summed_loss
from tncn_dist.engine.negatives import uniform_negatives, with_positive
from tncn_dist.engine.optimizer import Optimizer, learning_rate
from tncn_dist.model.tncn import TNCN
from tncn_dist.state import keyed
from tncn_dist.state.batch import cutoffs
from tncn_dist.state.history import Batch, History
from tncn_dist.state.memory import Messages, PendingMessages
from tncn_dist.state.neighbors import Rows
from tncn_dist.state.partners import PartnerSample
from tncn_dist.state.tensors import positions

REFRESH_NODES = 8192


class Trainer:
    def __init__(
        self, config: Config, model: TNCN, history: History, optimizer: Optimizer, group: Group
    ) -> None:
        self.config, self.model, self.history, self.optimizer, self.group = (
            config,
            model,
            history,
            optimizer,
            group,
        )
        info, device, shapes = model.info, group.device, config.engine.shapes
        # On a CPU, bf16 builds and keeps a kernel for each new shape, which costs more than dropping saves.
        self.fixed_shapes = shapes == "fixed" or (shapes == "auto" and (device.type != "cpu" or model.bf16))
        self.steps_an_epoch = -(-info.train_events // config.train.batch_size)
        self.pending = PendingMessages(info.num_nodes, config.model.memory_dim, info.edge_dim, device)
        self.partners: PartnerSample | None = None
        self.tables = torch.nn.ModuleDict({"pending": self.pending})
        if config.train.historical_negatives:
            self.partners = PartnerSample(info.num_nodes, config.train.historical_lag, device)
            self.tables["partners"] = self.partners

    def reset(self) -> None:
        """Forget the stream, as at the start of each epoch."""
        for table in (self.history, self.pending, self.partners):
            if table is not None:
                table.reset()

    def step(self, events: Events, epoch: int, step: int) -> Tensor:
        """Train on a global batch, and return the summed loss of this worker's slice."""
        config, group, history = self.config, self.group, self.history
        cutoff = cutoffs(events, config.protocol, config.train.history_every or config.train.batch_size)
        batch = history.open(events, cutoff)

        # Each touched node has one owner, which computes its new rows. They travel during the step.
        touched = batch.window.nodes.keys
        owned = group.share(touched.shape[0])
        with torch.no_grad(), self.model.autocast(group.device):
            messages = history.memory.messages(batch.window)
            memory = self.model.encoder.remember(Messages(*(column[owned] for column in messages)))
        arrival = group.gather_rows([memory, *batch.new_rows(owned)], touched.shape[0])

        (salt,) = keyed.draw(keyed.key(config.seed, "dropout", epoch), events.index[:1]).tolist()
        loss = self.loss(batch, group.share(len(events)), epoch, salt)
        self.optimizer.step(loss / len(events), learning_rate(config.train, step, self.steps_an_epoch))

        memory, *rows = arrival()
        batch.commit(memory, Rows(*rows))
        self._note(batch, messages, epoch)
        return loss.detach()

    def observe(self, events: Events) -> None:
        """Advance the state as `step` does, without learning. Benchmarks skip through a stream with it."""
        batch = self.history.open(events)
        self._note(batch, self.history.memory.messages(batch.window), epoch=1)
        self.model.observe(batch)

    def _note(self, batch: Batch, messages: Messages, epoch: int) -> None:
        self.pending.write(batch.window.nodes.keys, messages)
        if self.partners is not None:
            self.partners.write(batch.window, keyed.key(self.config.seed, "partners", epoch))

    def loss(self, batch: Batch, mine: slice, epoch: int, dropout_salt: int) -> Tensor:
        if mine.start == mine.stop:  # an idle worker still needs a gradient, of zeros, for every weight
            return self.loss(batch, slice(0, 1), epoch, dropout_salt) * 0
        train, seed, window = self.config.train, self.config.seed, batch.window
        src, dst, event = window.src[mine], window.dst[mine], window.index[mine]
        salt = keyed.key(seed, "uniform", epoch)
        negatives = uniform_negatives(self.model.info, dst, event, train.uniform_negatives, salt)
        weights = None
        if self.partners is not None:
            salt = keyed.key(seed, "historical", epoch)
            past, partners = self.partners.draw(src, dst, event, train.historical_negatives, salt)
            negatives = torch.cat([negatives, past], 1)
            weights = log_weights(train, partners) if train.rank_among and train.loss == "softmax" else None
        candidates, real = with_positive(dst, negatives)
        logits = self.model(
            batch, batch.query(candidates, mine), self.pending, dropout_salt, self.fixed_shapes
        )
        return summed_loss(train, logits if weights is None else logits + weights, real)

    @torch.no_grad()
    def refresh_memory(self) -> None:
        """Replay every node's last message with the final weights, as training did for its end points."""
        vectors = self.history.memory.vectors
        with self.model.autocast(self.group.device):
            for nodes in positions(vectors).split(REFRESH_NODES):
                vectors.index_copy_(0, nodes, self.model.encoder.replay(self.pending.read(nodes)))
