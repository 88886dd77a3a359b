"""`hf-flashdp audit`."""

from ..audit.gradient_canaries import run

__all__ = ["run"]
