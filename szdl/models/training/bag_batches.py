"""Batches in which every subject counts alike."""

import numpy as np

from szdl.data.datamodule import SegmentDataModule


class BagDataModule(SegmentDataModule):
    """Serves the images of one bag of each subject in an epoch. ``subjects`` has the bags of each."""

    def __init__(
        self,
        images: np.ndarray,
        labels: np.ndarray,
        subjects: list[np.ndarray],
        validation: np.ndarray | None,
        batch_size: int,
        seed: int,
    ) -> None:
        train = np.concatenate(subjects)
        super().__init__(images, labels, train=train, validation=validation, batch_size=batch_size, seed=seed)
        self.subjects = subjects

    def _epoch(self) -> list[np.ndarray]:
        trainer = self.trainer
        epoch, rank, world = (
            (trainer.current_epoch, trainer.global_rank, trainer.world_size) if trainer else (0, 0, 1)
        )
        random = np.random.default_rng([self.seed, epoch])
        order = random.permutation([own[random.integers(len(own))] for own in self.subjects])
        # Processes must take equally many steps, and batch normalisation needs two bags in each.
        share = max(2, len(order) // world)
        own = np.resize(order, share * world)[rank::world]
        return np.array_split(own, max(1, min(round(share / self.batch_size), share // 2)))
