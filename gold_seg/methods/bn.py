"""BatchNorm on the stream's statistics (Nado et al., 2020; Schneider et al., NeurIPS 2020)."""

from dataclasses import dataclass

from gold_seg.core.normalization import StatisticsSettings, build_statistics
from gold_seg.methods.source import MirrorSettings, SourceOnly


@dataclass
class BatchNormSettings(MirrorSettings, StatisticsSettings):
    pass


class BatchNormOnly(SourceOnly):
    name = "bn"
    Settings = BatchNormSettings

    def setup(self) -> None:
        self.statistics = build_statistics(self.network.model, self.settings)
