"""The loop over passes: from datasets to a result."""

from taupovm.driver.run import unfold

__all__ = ["unfold"]
