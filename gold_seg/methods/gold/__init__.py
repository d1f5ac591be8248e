"""The default method: GOLD's subspace adapter, with what measures best around it. docs/gold.md explains it."""

from gold_seg.methods.gold.method import Gold

__all__ = ["Gold"]
