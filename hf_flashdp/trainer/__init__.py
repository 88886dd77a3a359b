"""How is this joined to Trainer? Only this folder subclasses Trainer or TRL."""

from .dp_trainer import DPTrainer

__all__ = ["DPTrainer"]
